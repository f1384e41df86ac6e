"""The released import path of `processors.monitoring.health`."""

from processors.monitoring.health import EventHealth, Health, HealthMonitor, SensorState

__all__ = ["EventHealth", "Health", "HealthMonitor", "SensorState"]
