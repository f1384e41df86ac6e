"""Turns location events into the alarms that an operator sees. docs/console.md gives the rules."""

from processors.alarms.records import Alarm, AlarmStep, Tracked
from processors.alarms.rules import AlarmRules

__all__ = ["Alarm", "AlarmRules", "AlarmStep", "Tracked"]
