"""What the sensors of a grid can locate, before any fault has happened."""

from processors.coverage.blind_spots import BlindSpot
from processors.coverage.lines import Coverage, Outage, coverage

__all__ = ["BlindSpot", "Coverage", "Outage", "coverage"]
