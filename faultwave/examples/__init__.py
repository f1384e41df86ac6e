"""Example grids, one for each kind of network."""

from pathlib import Path

# From the simplest network to the most involved. Any other file here follows them.
_ORDER = ("two-ended", "single-ended", "single-point", "hybrid", "cable", "feeder", "mesh", "dc-ring", "hvdc")
_FOUND = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}

EXAMPLES = {name: _FOUND[name] for name in _ORDER} | _FOUND

# Several lines with their towers, for the console.
REGION = Path(__file__).parent / "region" / "grid.toml"

# A line that only impedance covers from both ends. It stands apart, as the others measure the waves.
RELAY_END = Path(__file__).parent / "relay-end" / "grid.toml"

# Sensors that are simulated at a rate of their own, by example.
SENSOR_RATES_HZ = {"hvdc": (("City", 500_000),)}
