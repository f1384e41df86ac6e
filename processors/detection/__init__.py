"""Chunks of samples in, arrivals out."""

from processors.detection.detector import Detector, is_slow_ac
from processors.detection.run_buffer import UnusableChunk

__all__ = ["Detector", "UnusableChunk", "is_slow_ac"]
