"""From a set of arrivals to its events, with no state. Start at `solve`."""
