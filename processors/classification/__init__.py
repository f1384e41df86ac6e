"""Whether there is a fault, on which line and on which phases."""
