"""Where a fault is: first arrivals, then reflections, then each method, then one selection."""
