"""One locate worker in a storm on 1,000 substations, against the released commit and a tenth of that grid."""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson

from benchmarks.options import Options
from benchmarks.speed.released import CURRENT, released_tree, run_on
from benchmarks.speed.torus import SIMULATED, Torus
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from processors.grid import Place
from processors.grid.travel import travel_times
from processors.model.timebase import NS_PER_MS
from streams.files.grid.grid_file import parse_grid
from streams.files.times import parse_time
from streams.simulator import Conditions, Fault, Trip, random_faults, simulate_records
from streams.simulator.conditions import draws
from streams.simulator.faults import DEFAULT_START_NS, with_trip
from streams.wire.chunks import encode_chunk

LARGE = Torus(25, 40)
IN_REACH = 192
# By turns one pole opens, and three.
WHOLE_FAULTS, SHORT_FAULTS, QUICK_FAULTS = 2, 4, 1
QUICK_SHARE = 0.1
# Fifteen faults a second.
GAP_MS = (30, 100)
# A fault is right within about one span of its place.
RIGHT_KM = 0.3

_WORKER = Path(__file__).with_name("storm_worker.py")
_TIMES = frozenset(("time_ns", "start_ns", "end_ns", "trigger_ns"))


@dataclass(frozen=True, slots=True)
class Load:
    name: str
    is_whole: bool
    ends_alone: bool
    count: int
    target: str = "-"


LOADS = (
    Load("Whole incidents, 2 sensors", True, True, 120, "5"),
    Load(f"Whole incidents, {IN_REACH}", True, False, 6, "10"),
    Load("Short records, 2 sensors", False, True, 120),
    Load(f"Short records, {IN_REACH}", False, False, 20),
)
HEADERS = (
    "Storm",
    "Tree",
    "Arrivals",
    "Right",
    "False",
    "Faults/s",
    "Ratio",
    "Target",
    "To a tenth",
    "Load s",
)


@dataclass(frozen=True, slots=True)
class Heard:
    """A fault on `SIMULATED`, with what one tree's detector made of its records."""

    fault: Fault
    recording_ns: dict[str, tuple[int, int]]  # when each sensor's record starts and ends
    arrivals: list[dict[str, Any]]

    def at_ends(self) -> "Heard":
        """What is left where only the faulted line's own sensors report."""
        ends = {name: span for name, span in self.recording_ns.items() if name.startswith(self.fault.line)}
        return Heard(self.fault, ends, [arrival for arrival in self.arrivals if arrival["sensor"] in ends])


def _run(tree: Path, job: str, torus: Torus, content: object) -> Any:
    with TemporaryDirectory(prefix="faultwave-storm-") as folder:
        grid, given = Path(folder, "grid.toml"), Path(folder, "input")
        grid.write_text(torus.grid_text())
        given.write_bytes(pickle.dumps(content))
        return run_on(tree, _WORKER, job, grid, given)


def simulated(trees: Sequence[Path], count: int, is_whole: bool, seed: int) -> Iterator[list[Heard]]:
    """Random faults, each as every tree hears the very same records of the nearest sensors."""
    grid = parse_grid(SIMULATED.grid_text())
    for index, drawn in enumerate(random_faults(grid, count, seed)):
        fault = with_trip(drawn, Trip(poles=3 if index % 2 else 1)) if is_whole else drawn
        place = Place(fault.line, fault.km)
        away = {name: travel_times(grid).between_ns(one.place, place) for name, one in grid.sensors.items()}
        silent = frozenset(sorted(away, key=away.__getitem__)[IN_REACH:])
        chunks = simulate_records(grid, [fault], Conditions(seed=seed, silent=silent, field_noise=is_whole))
        spans = {chunk.sensor: (chunk.start_ns, chunk.end_ns) for chunk in chunks}
        messages = [*map(encode_chunk, chunks)]
        yield [
            Heard(fault, spans, [*map(orjson.loads, _run(tree, "detect", SIMULATED, messages))])
            for tree in trees
        ]


def _later(content: Any, by_ns: int) -> Any:
    if isinstance(content, dict):
        return {
            key: value + by_ns if key in _TIMES and value is not None else _later(value, by_ns)
            for key, value in content.items()
        }
    is_records = isinstance(content, list) and content and isinstance(content[0], dict)
    return [_later(part, by_ns) for part in content] if is_records else content


def storm(
    torus: Torus, faults: Sequence[Heard], count: int, seed: int
) -> tuple[list[Fault], list[tuple[int, bytes]]]:
    """The faults strewn over a torus, and the log of their arrivals, each at the end of its signal.

    One sensor cannot make two records at once, so a fault strikes where none is recording, or waits.
    """
    random, time_ns = draws(seed, "storm"), DEFAULT_START_NS
    busy_until_ns: dict[str, int] = defaultdict(int)
    struck: list[Fault] = []
    log = []
    while len(struck) < count:
        heard = faults[len(struck) % len(faults)]
        time_ns += round(random.uniform(*GAP_MS) * NS_PER_MS)
        line, by_ns = heard.fault.line, time_ns - heard.fault.time_ns
        for row, column in random.permutation(torus.cells()).tolist():
            names = {name: torus.moved(name, line, (row, column)) for name in (line, *heard.recording_ns)}
            spans = {names[name]: span for name, span in heard.recording_ns.items()}
            if all(busy_until_ns[name] < start_ns + by_ns for name, (start_ns, _) in spans.items()):
                busy_until_ns.update((name, end_ns + by_ns) for name, (_, end_ns) in spans.items())
                struck.append(replace(heard.fault, line=names[line], time_ns=time_ns))
                for arrival in heard.arrivals:
                    moved = _later(arrival, by_ns) | {"sensor": names[arrival["sensor"]], "capture": None}
                    log.append((moved["end_ns"], orjson.dumps(moved)))
                break
    return struck, sorted(log)


def _is_of(event: dict[str, Any], fault: Fault) -> bool:
    return (
        (event["kind"], event["line"]) == ("fault", fault.line)
        and event["distance_km"] is not None
        and abs(event["distance_km"] - fault.km) < RIGHT_KM
        and abs(parse_time(event["time"]) - fault.time_ns) < NS_PER_MS
    )


def scored(events: Sequence[dict[str, Any]], faults: Sequence[Fault]) -> tuple[int, int]:
    """How many faults have an event at their place, and how many other events stand."""
    right = sum(any(_is_of(event, fault) for event in events) for fault in faults)
    return right, sum(event["kind"] != "retracted" for event in events) - right


def measure(
    load: Load, trees: Sequence[Path], faults: Sequence[list[Heard]], count: int, seed: int
) -> list[tuple[str, ...]]:
    """A row for the released commit, and one for this tree."""
    rows: list[tuple[str, ...]] = []
    spent_s = []
    for tree, own in zip(trees, zip(*faults, strict=True), strict=True):
        heard = [one.at_ends() if load.ends_alone else one for one in own]
        struck, log = storm(LARGE, heard, count, seed)
        done = _run(tree, "locate", LARGE, log)
        spent_s.append(done["spent_s"])
        right, false = scored(done["events"], struck)
        figures = f"{len(log) / count:.0f}", f"{right} of {count}", str(false), f"{count / spent_s[-1]:.1f}"
        if tree != CURRENT:
            rows.append((load.name, "released", *figures, "-", "-", "-", f"{done['load_s']:.2f}"))
            continue
        small = _run(tree, "locate", SIMULATED, storm(SIMULATED, heard, count, seed)[1])
        ratios = f"{spent_s[0] / spent_s[-1]:.1f}", load.target, f"{spent_s[-1] / small['spent_s']:.2f}"
        rows.append(("", "this", *figures, *ratios, f"{done['load_s']:.2f}"))
    return rows


def run(options: Options) -> None:
    rows = []
    with released_tree() as released:
        trees = released, CURRENT
        for is_whole, kinds in ((True, WHOLE_FAULTS), (False, SHORT_FAULTS)):
            faults = list(simulated(trees, QUICK_FAULTS if options.quick else kinds, is_whole, options.seed))
            for load in (load for load in LOADS if load.is_whole == is_whole):
                count = round(load.count * (QUICK_SHARE if options.quick else 1))
                rows += measure(load, trees, faults, count, options.seed)
                say(f"{load.name}: done")
    print_table(HEADERS, rows, numeric=HEADERS[2:])
