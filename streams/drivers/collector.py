"""Keeps Python's garbage collector out of the locator's way. It acts on the whole process."""

import gc

# Arrivals are many small objects with no cycles. At the default of 700, collecting takes a sixth of the time.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000


def collect_less_often() -> None:
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
