"""A mesh with no edge that repeats itself, so that a fault simulated once can be moved about on it."""

from dataclasses import dataclass
from itertools import product

from streams.simulator.conditions import draws

# Line lengths repeat after this many substations, each way.
PERIOD = 5
LENGTH_KM = (40.0, 120.0)
# Each substation starts three lines, and so has six.
_WAYS = {"e": (0, 1), "s": (1, 0), "d": (1, 1)}


@dataclass(frozen=True, slots=True)
class Torus:
    rows: int
    columns: int

    def grid_text(self) -> str:
        """One recorder a substation, and a current sensor at both ends of every line."""
        tables = ['name = "torus"\nfrequency_hz = 50']
        for row, column in product(range(self.rows), range(self.columns)):
            bus = f"{row}.{column}"
            tables.append(f'[[bus]]\nid = "{bus}"')
            for way, (down, across) in _WAYS.items():
                line, far = f"{bus}.{way}", f"{(row + down) % self.rows}.{(column + across) % self.columns}"
                km = round(draws(0, row % PERIOD, column % PERIOD, way).uniform(*LENGTH_KM), 1)
                tables.append(
                    f'[[line]]\nid = "{line}"\nfrom = "{bus}"\nto = "{far}"\nkv = 220\n'
                    f'sections = [{{ medium = "overhead", length_km = {km}, '
                    "velocity_km_per_ms = 297.0, velocity_error_pct = 0.1 }]"
                )
                for end, recorder, at_km in (("from", bus, 0.0), ("to", far, km)):
                    channels = ", ".join(f'{role} = "{way} {end} {role}"' for role in ("ia", "ib", "ic"))
                    tables.append(
                        f'[[sensor]]\nid = "{line}.{end}"\nline = "{line}"\nat_km = {at_km}\n'
                        f'recorder = "{recorder}"\nclock_error_us = 0.1\nchannels = {{ {channels} }}'
                    )
        return "\n\n".join(tables) + "\n"

    def cells(self) -> list[tuple[int, int]]:
        return list(product(range(0, self.rows, PERIOD), range(0, self.columns, PERIOD)))

    def moved(self, name: str, faulted_line: str, cell: tuple[int, int]) -> str:
        """What a line or sensor of `SIMULATED` becomes, with the fault at the like place in this cell."""
        home = map(int, faulted_line.split(".")[:2])
        *place, rest = name.split(".", 2)
        row, column = (
            (corner + start % PERIOD + (int(at) - start + PERIOD) % (2 * PERIOD) - PERIOD) % size
            for corner, start, at, size in zip(cell, home, place, (self.rows, self.columns), strict=True)
        )
        return f"{row}.{column}.{rest}"


SIMULATED = Torus(2 * PERIOD, 2 * PERIOD)
