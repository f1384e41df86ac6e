"""Learns lines' travel times and sensors' delays from surges whose way is known."""

from processors.calibration.evidence import Confirmed, Timing, timings_from
from processors.calibration.fit import Calibration, Change, applied, calibrate

__all__ = ["Calibration", "Change", "Confirmed", "Timing", "applied", "calibrate", "timings_from"]
