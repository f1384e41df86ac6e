"""The network: buses, lines, sensors and the travel times between them."""

from processors.grid.model import Bus, Grid, Injection, Line, Place, Section, Sensor, Tower

__all__ = ["Bus", "Grid", "Injection", "Line", "Place", "Section", "Sensor", "Tower"]
