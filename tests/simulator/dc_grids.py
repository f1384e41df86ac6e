"""The DC examples, and variations on them."""

from dataclasses import replace

from faultwave.examples import EXAMPLES
from streams.files.grid.grid_file import load_grid
from streams.simulator.faults import DEFAULT_START_NS

RING, HVDC = load_grid(EXAMPLES["dc-ring"]), load_grid(EXAMPLES["hvdc"])
AT_NS = DEFAULT_START_NS
MS = 10**6


def with_roles(grid, *roles):
    channels = {role: role.upper() for role in roles}
    return replace(
        grid, sensors={name: replace(one, channels=channels) for name, one in grid.sensors.items()}
    )
