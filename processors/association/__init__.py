"""Arrivals in, events out."""

from processors.association.links import zones_hearing
from processors.association.locator import Locator
from processors.association.records import Episode, Step, Timeout

__all__ = ["Episode", "Locator", "Step", "Timeout", "zones_hearing"]
