"""A mesh with no edge that repeats itself, so that a fault simulated once can be moved about on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

from processors.detection import Detector
from processors.model.records import Arrival, Front
from streams.files.grid.grid_file import parse_grid
from streams.simulator import Conditions, Fault, random_faults, simulate_records
from streams.simulator.conditions import draws

# Line lengths repeat after this many substations, each way.
PERIOD = 5
LENGTH_KM = (40.0, 120.0)
# Each substation starts three lines, and so has six.
_WAYS = {"e": (0, 1), "s": (1, 0), "d": (1, 1)}


@dataclass(frozen=True, slots=True)
class Heard:
    fault: Fault
    arrivals: tuple[Arrival, ...]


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

    def moved(self, heard: Heard, cell: tuple[int, int], time_ns: int) -> Heard:
        """A fault of `SIMULATED`, at the like place in one of this grid's cells and at another time."""
        home = [int(part) for part in heard.fault.line.split(".")[:2]]

        def renamed(name: str) -> str:
            *place, rest = name.split(".", 2)
            row, column = (
                (corner + start % PERIOD + (int(at) - start + PERIOD) % (2 * PERIOD) - PERIOD) % size
                for corner, start, at, size in zip(cell, home, place, (self.rows, self.columns), strict=True)
            )
            return f"{row}.{column}.{rest}"

        by_ns = time_ns - heard.fault.time_ns
        return Heard(
            replace(heard.fault, line=renamed(heard.fault.line), time_ns=time_ns),
            tuple(
                replace(_later(arrival, by_ns), sensor=renamed(arrival.sensor)) for arrival in heard.arrivals
            ),
        )


SIMULATED = Torus(2 * PERIOD, 2 * PERIOD)


def _later(arrival: Arrival, by_ns: int) -> Arrival:
    return replace(
        arrival,
        fronts=tuple(replace(front, time_ns=front.time_ns + by_ns) for front in arrival.fronts),
        end_ns=arrival.end_ns and arrival.end_ns + by_ns,
        trace=arrival.trace and replace(arrival.trace, start_ns=arrival.trace.start_ns + by_ns),
        capture=None,
    )


def simulated(count: int, seed: int) -> Iterator[Heard]:
    """Random faults, each with what the detector makes of every record that the simulator gives."""
    grid = parse_grid(SIMULATED.grid_text())
    for fault in random_faults(grid, count, seed):
        chunks = simulate_records(grid, [fault], Conditions(seed=seed))
        found = [
            detected.arrival for chunk in chunks for detected in Detector(grid, chunk.sensor).feed(chunk)
        ]
        yield Heard(fault, tuple(sorted(found, key=lambda arrival: arrival.time_ns)))


def times_alone(heard: Heard) -> Heard:
    """Each sensor's first time and polarity, as a table of arrivals gives them."""
    firsts = {arrival.sensor: arrival for arrival in reversed(heard.arrivals)}
    arrivals = (
        Arrival(arrival.sensor, (Front(arrival.time_ns, arrival.fronts[0].polarity),), arrival.quantity)
        for arrival in heard.arrivals
        if arrival is firsts[arrival.sensor]
    )
    return Heard(heard.fault, tuple(arrivals))


def ends_alone(heard: Heard) -> Heard:
    """What is left where only the faulted line's own recorders report."""
    own = (arrival for arrival in heard.arrivals if arrival.sensor.startswith(f"{heard.fault.line}."))
    return Heard(heard.fault, tuple(own))
