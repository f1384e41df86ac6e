"""Chunks of samples in, arrivals out."""

from processors.detection.detector import Detector
from processors.detection.run_buffer import UnusableChunk

__all__ = ["Detector", "UnusableChunk"]
