"""Whole incidents in field noise: one fault, one alarm, on the right line, and none that is false."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from benchmarks.accuracy.scores import HEADERS as ACCURACY_HEADERS
from benchmarks.accuracy.scores import Trials, complaints, rows
from benchmarks.options import Options
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.alarms import AlarmRules
from processors.grid import Grid
from processors.model.events import Event
from processors.model.timebase import NS_PER_MS
from streams.drivers.runner import Pipeline, last_revisions
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, Fault, Trip, courses_of, random_faults, simulate_records
from streams.simulator.faults import LINE_FAULT_CAUSES, Cause, Reclose, with_trip

INCIDENTS = 20
QUICK_INCIDENTS = 2
# Far less than the time to a trip, so that a breaker's front cannot pass for the fault.
MATCH_NS = 10 * NS_PER_MS

_FIGURES = ("Median m", "95 % m", "Inside %")
HEADERS = ("Kind", "Incidents", "Faults", "Lost", "False", "Wrong line", "Unplaced", *_FIGURES, "Alarms")


def _tripped(fault: Fault, index: int, reclose: Reclose = "none") -> Fault:
    return with_trip(fault, Trip(reclose, poles=1 if index % 2 else 3))


def _flashover(fault: Fault, index: int) -> Fault:
    """Lightning takes no notice of the point on wave."""
    cause: Cause = "back-flashover" if index % 4 == 3 else "flashover"
    struck = replace(fault, cause=cause, phases=f"{fault.phases[0]}G", angle_deg=index * 137.5 % 360)
    return _tripped(struck, index)


# From a random fault and its number to an incident.
KINDS: dict[str, Callable[[Fault, int], Fault]] = {
    "trip": _tripped,
    "reclose held": lambda fault, index: _tripped(fault, index, "held"),
    "reclose failed": lambda fault, index: _tripped(fault, index, "failed"),
    "lightning flashover": _flashover,
    "lightning, no flashover": lambda fault, _: replace(fault, cause="lightning"),
    "double circuit": lambda fault, index: _tripped(
        replace(fault, twin_phases="BG" * (index % 4 == 1)), index
    ),
    "outside fault": lambda fault, _: replace(fault, cause="outside"),
    "energisation": lambda fault, _: replace(fault, cause="energisation"),
}


def alarms_raised(grid: Grid, revisions: Iterable[Event]) -> int:
    """Of every revision, so that an alarm which is later withdrawn counts too."""
    rules = AlarmRules(grid)
    return len({alarm.id for event in revisions for alarm in rules.step(event, event.time_ns).alarms})


def doubled(grid: Grid) -> tuple[Grid, tuple[str, str]]:
    """The grid's first line alone, with a second circuit and sensors for it."""
    line = next(iter(grid.lines.values()))
    twin = replace(line, id=f"{line.id} 2")
    sensors = list(grid.sensors_on[line.id])
    sensors += [replace(sensor, id=f"{sensor.id} 2", line=twin.id) for sensor in sensors]
    pair = replace(
        grid,
        buses={bus: grid.buses[bus] for bus in (line.from_bus, line.to_bus)},
        lines={line.id: line, twin.id: twin},
        sensors={sensor.id: sensor for sensor in sensors},
    )
    return pair, (line.id, twin.id)


def true_faults(grid: Grid, fault: Fault, conditions: Conditions) -> Iterator[Fault]:
    if fault.cause in LINE_FAULT_CAUSES:
        for course in courses_of(grid, fault, conditions):
            yield course.fault
            if course.second:
                yield course.second.fault


@dataclass
class Tally:
    trials: Trials
    incidents: int = 0
    alarms: int = 0

    def add(self, faults: Iterable[Fault], revisions: list[Event], recipe: str) -> None:
        self.incidents += 1
        self.alarms += alarms_raised(self.trials.grid, revisions)
        events = last_revisions(revisions)
        # A fault on both circuits has one time, so each looks first among the events of its own line.
        others = []
        for fault in faults:
            own = [
                event
                for event in events
                if (event.kind, event.line) == ("fault", fault.line)
                and abs(event.time_ns - fault.time_ns) < MATCH_NS
            ]
            if own:
                events = [event for event in events if event not in own]
                self.trials.add([(fault, recipe)], own, recipe, MATCH_NS)
            else:
                others.append((fault, recipe))
        self.trials.add(others, events, recipe, MATCH_NS)

    def row(self) -> tuple[str, ...]:
        trials = self.trials.trials
        found = [(trial.fault, trial.event) for trial in trials if trial.event]
        counts = (
            self.incidents,
            len(trials),
            len(trials) - len(found),
            len(self.trials.false_events),
            sum(event.line not in (None, fault.line) for fault, event in found),
            sum(event.distance_km is None for _, event in found),
        )
        figures = dict(zip(ACCURACY_HEADERS, rows(self.trials)[0], strict=True))
        return self.trials.name, *map(str, counts), *(figures[name] for name in _FIGURES), str(self.alarms)


def _tally(kind: str, options: Options) -> Tally:
    grid, conditions = load_grid(EXAMPLES["two-ended"]), Conditions(field_noise=True, whole_records=True)
    if kind == "double circuit":
        grid, pair = doubled(grid)
        conditions = replace(conditions, coupled=(pair,))
    tally = Tally(Trials(kind, grid))
    count = QUICK_INCIDENTS if options.quick else INCIDENTS
    for index, drawn in enumerate(random_faults(grid, count, options.seed)):
        fault = KINDS[kind](drawn, index)
        # A seed for each incident, so that load, noise and the velocities' errors are sampled too.
        conditions = replace(conditions, seed=options.seed * INCIDENTS + index)
        pipeline = Pipeline(grid)
        records = simulate_records(grid, [fault], conditions)
        revisions = [event for record in records for event in pipeline.feed(record)] + pipeline.finish()
        tally.add(true_faults(grid, fault, conditions), revisions, f"{fault}, seed {conditions.seed}")
    return tally


def run(options: Options) -> None:
    if options.reference is not None:
        return
    table = []
    for kind in filter(options.wants, KINDS):
        tally = _tally(kind, options)
        say(f"{kind}: done")
        table.append(tally.row())
        for complaint in complaints(tally.trials) if options.verbose else ():
            say(f"  {complaint}")
    print_table(HEADERS, table, numeric=HEADERS[1:])
