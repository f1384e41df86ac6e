"""An open, grid-wide travelling-wave fault locator for power lines."""
