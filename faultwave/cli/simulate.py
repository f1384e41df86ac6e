"""`faultwave simulate`: faults of the user's choice, as files or as a live stream."""

import math
import re
import shutil
import signal
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click
import orjson
from click.core import ParameterSource

from faultwave.cli.common import ProblemLog, grid_option, json_option, printable, read_grid, say
from faultwave.cli.kafka_options import kafka_options
from processors.grid import Grid
from processors.records import Chunk
from processors.timebase import NS_PER_S, format_time, whole_seconds_to_ns
from streams.kafka.settings import KafkaSettings
from streams.simulator import (
    DC_FAULT_TYPES,
    IDEAL,
    Conditions,
    Converters,
    Fault,
    SimulationError,
    check_fault,
    simulate_records,
    simulate_stream,
)
from streams.simulator.defects import KINDS, Defect, parse_defect
from streams.simulator.faults import CAUSES, DEFAULT_START_NS, Cause, endless_faults
from streams.simulator.files import write_recorders

TRUTH_FILE = "faults.json"
MOST_RANDOM_FAULTS = 100_000
# Detectors learn each sensor's noise before the first fault of a stream.
_QUIET_START_NS = NS_PER_S
_LAG_WARNING_NS = 2 * NS_PER_S
_LEAST_SPACING_S = 0.25  # a fault burns and clears, and the phase is steered to the next
_LONGEST_S = 366 * 86400.0
_RATE = re.compile(r"(\d{1,12}(?:\.\d{0,12})?(?:e\d)?|\d{1,15}/[1-9]\d{0,8}) ?([kM]?)(?:Hz)?", re.ASCII)
_RATE_UNITS = {"": 1, "k": 1_000, "M": 1_000_000}


def _rate(_context: click.Context, _option: click.Parameter, text: str | None) -> Fraction | None:
    if text is None:
        return None
    if not (match := _RATE.fullmatch(text)):
        raise click.BadParameter(f"{text!r} is not a rate, such as 1000000, 500k, 1.5MHz or 10000000/3")
    return Fraction(match[1]) * _RATE_UNITS[match[2]]


def _defects(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> tuple[Defect, ...]:
    try:
        return tuple(map(parse_defect, texts))
    except ValueError as error:
        raise click.BadParameter(printable(str(error))) from None


def _finite(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter("give a finite number")
    return value


@click.command()
@grid_option
@click.option(
    "--fault",
    "chosen",
    multiple=True,
    metavar="LINE:KM[:PHASES[:OHM]]",
    help="A fault, such as L1:12.5:BC:20. By default AG (PG on DC) through 10 ohm. Repeatable.",
)
@click.option(
    "--random",
    "random_count",
    type=click.IntRange(0, MOST_RANDOM_FAULTS),
    metavar="N",
    help="Add N random faults. A stream with neither this nor --fault has them without end.",
)
@click.option(
    "--angle",
    type=float,
    callback=_finite,
    metavar="DEGREES",
    help="Point on wave of each --fault: 0 is voltage zero.  [default: 90]",
)
@click.option(
    "--every",
    type=click.FloatRange(_LEAST_SPACING_S, _LONGEST_S),
    callback=_finite,
    default=10.0,
    show_default=True,
    metavar="SECONDS",
    help="Time from one fault to the next.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Fixes all that is random.")
@click.option(
    "--rate",
    callback=_rate,
    metavar="HZ",
    help="Sample rate, 100k to 10M, or 4k to 80k on DC distribution.  "
    "[default: 1M; 10M where a line is under 1 km; 10k on DC distribution]",
)
@click.option("--ideal", is_flag=True, help="No clock or velocity error, and little noise.")
@click.option(
    "--noise",
    type=click.FloatRange(0, 32767),
    callback=_finite,
    metavar="STEPS",
    help="Noise, in steps of the 16-bit converter.  [default: 2]",
)
@click.option("--silent", multiple=True, metavar="SENSOR", help="A sensor that sends nothing. Repeatable.")
@click.option(
    "--cause",
    type=click.Choice(CAUSES),
    default="fault",
    show_default=True,
    help="What each --fault really is.",
)
@click.option(
    "--defect",
    "defects",
    multiple=True,
    callback=_defects,
    metavar="KIND,SENSOR[,ROLE[,SIZE]]",
    help=f"Spoil a sensor's records: {', '.join(KINDS)}. Repeatable.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write COMTRADE files here, in one folder a fault.",
)
@click.option(
    "--start",
    type=click.DateTime(),
    metavar="TIME",
    help="With --out: when the first fault happens, in UTC.  [default: 2026-01-01]",
)
@click.option("--force", is_flag=True, help="With --out: replace an earlier simulation in DIR.")
@kafka_options(required=False)
@click.option(
    "--duration",
    type=click.FloatRange(0, _LONGEST_S, min_open=True),
    callback=_finite,
    metavar="SECONDS",
    help="With --broker: how long to stream.  [default: until stopped]",
)
@click.option("--edge", is_flag=True, help="With --broker: send only arrivals, captures and heartbeats.")
@json_option
def simulate(
    grid_path: Path,
    chosen: tuple[str, ...],
    random_count: int | None,
    angle: float | None,
    every: float,
    seed: int,
    rate: Fraction | None,
    ideal: bool,
    noise: float | None,
    silent: tuple[str, ...],
    cause: Cause,
    defects: tuple[Defect, ...],
    out: Path | None,
    start: datetime | None,
    force: bool,
    kafka: KafkaSettings | None,
    duration: float | None,
    edge: bool,
    as_json: bool,
) -> None:
    """Simulate faults on a grid, as COMTRADE files (--out) or as a live stream (--broker).

    Prints the true place of each fault.
    """
    broker_typed = click.get_current_context().get_parameter_source("broker") is ParameterSource.COMMANDLINE
    if (out is None and kafka is None) or (out is not None and broker_typed):
        raise click.UsageError("give either --out DIR or --broker HOST:PORT")
    if out is None and (start or force):
        raise click.UsageError("--start and --force go with --out: a stream is stamped with the time now")
    if out is not None and duration is not None:
        raise click.UsageError("--duration goes with --broker")
    if out is not None and edge:
        raise click.UsageError("--edge goes with --broker")
    if out is not None and not chosen and not random_count:
        raise click.UsageError("say which faults: --fault LINE:KM or --random N")
    if angle is not None and not chosen:
        raise click.UsageError("--angle goes with --fault")
    grid = read_grid(grid_path)
    spacing_ns = round(every * NS_PER_S)
    try:
        conditions = replace(
            IDEAL if ideal else Conditions(),
            rate_hz=rate,
            silent=frozenset(silent),
            seed=seed,
            defects=defects,
        )
        if noise is not None:
            conditions = replace(conditions, noise_counts=noise)
        # Times count from the first fault, until it is known when that is.
        given = [
            replace(_parse_fault(grid, text, index * spacing_ns, angle), cause=cause)
            for index, text in enumerate(chosen)
        ]
        faults: Iterator[Fault] = iter(given)
        if random_count or (random_count is None and not given):
            drawn = endless_faults(grid, seed, len(given) * spacing_ns, spacing_ns)
            faults = chain(given, islice(drawn, random_count))
        # Refuses what cannot be simulated before anything is written or sent.
        simulate_stream(grid, given, conditions, 0, 0)
        truth = _TruthPrinter(grid, as_json)
        if out is not None:
            first_ns = whole_seconds_to_ns(start) if start else DEFAULT_START_NS
            _write_files(grid, list(_from(first_ns, faults)), conditions, out, force, truth)
        elif kafka is not None:
            _stream(grid, faults, conditions, kafka, duration, truth, edge=edge)
    except SimulationError as error:
        raise click.UsageError(printable(str(error))) from None


def _parse_fault(grid: Grid, text: str, time_ns: int, angle_deg: float | None) -> Fault:
    # A line's id may hold colons itself.
    ids = [line for line in grid.lines if text.startswith(f"{line}:")]
    line = max(ids, key=len, default=text.partition(":")[0])
    km, *rest = text[len(line) + 1 :].split(":")
    try:
        if not km or len(rest) > 2:
            raise ValueError(text)
        fault = Fault(line, float(km), time_ns, angle_deg=angle_deg)
        if line in grid.lines and grid.lines[line].system == "dc":
            fault = replace(fault, phases="PG", angle_deg=None)
        if rest:
            fault = replace(fault, phases=rest[0].upper())
        if rest[1:]:
            fault = replace(fault, ohm=float(rest[1]))
        check_fault(grid, fault)
    except SimulationError as error:
        raise SimulationError(f"--fault {text}: {error}") from None
    except ValueError:
        raise SimulationError(
            f"--fault {text}: write LINE:KM[:PHASES[:OHM]], such as L1:12.5:BC:20"
        ) from None
    return fault


def _from(first_ns: int, faults: Iterable[Fault]) -> Iterator[Fault]:
    return (replace(fault, time_ns=first_ns + fault.time_ns) for fault in faults)


def _truth(fault: Fault) -> dict[str, Any]:
    return {
        "schema": 1,
        "time": format_time(fault.time_ns),
        "line": fault.line,
        "distance_km": fault.km,
        "cause": fault.cause,
        "phases": fault.phases,
        "ohm": fault.ohm,
        "angle_deg": 90.0
        if fault.angle_deg is None and fault.phases not in DC_FAULT_TYPES
        else fault.angle_deg,
    }


class _TruthPrinter:
    """Prints each fault as it happens, so the columns' widths are fixed beforehand."""

    def __init__(self, grid: Grid, as_json: bool) -> None:
        self._as_json = as_json
        width = max(len(printable(line)) for line in ("line", *grid.lines))
        self._row = f"{{:30}}  {{:{width}}}  {{:>9}}  {{:6}}  {{:>7}}  {{:>5}}"
        self._has_heading = False

    def __call__(self, truth: dict[str, Any]) -> None:
        if self._as_json:
            click.echo(orjson.dumps(truth).decode())
            return
        if not self._has_heading:
            click.echo(self._row.format("time", "line", "km", "phases", "ohm", "angle"))
            self._has_heading = True
        km, ohm = f"{truth['distance_km']:.3f}", f"{truth['ohm']:g}"
        angle = "-" if truth["angle_deg"] is None else f"{truth['angle_deg']:.0f}"
        click.echo(self._row.format(truth["time"], printable(truth["line"]), km, truth["phases"], ohm, angle))


def _make_room(out: Path, force: bool) -> None:
    """Removes only what an earlier simulation lists as its own."""
    if not out.exists() or not any(out.iterdir()):
        return
    try:
        folders = [str(truth["folder"]) for truth in orjson.loads((out / TRUTH_FILE).read_bytes())]
    except (OSError, ValueError, TypeError, KeyError):
        raise SimulationError(f"{out} holds other files: choose a new or empty folder") from None
    if not force:
        raise SimulationError(f"{out} holds an earlier simulation: add --force to replace it")
    own = {TRUTH_FILE, *filter(str.isdigit, folders)}
    for path in out.rglob("*"):
        top, *below = path.relative_to(out).parts
        if top not in own or len(below) > 1 or (below and path.suffix not in (".cfg", ".dat")):
            raise SimulationError(
                f"{path} is no part of the earlier simulation: move it, or choose a new folder"
            )
    for folder in out.iterdir():
        if folder.is_dir():
            shutil.rmtree(folder)


def _write_files(
    grid: Grid, faults: Sequence[Fault], conditions: Conditions, out: Path, force: bool, show: _TruthPrinter
) -> None:
    if not 0 < faults[0].time_ns <= faults[-1].time_ns < 2**63:
        raise SimulationError("the faults must fall between the years 1970 and 2262")
    digits = max(3, len(str(len(faults))))
    truths = [{**_truth(fault), "folder": f"{number:0{digits}}"} for number, fault in enumerate(faults, 1)]
    for sensor in grid.sensors.values():
        if not sensor.channels:
            say(f"warning: sensor {sensor.id} names no channels, so `locate` will not read its currents")
    try:
        _make_room(out, force)
        out.mkdir(parents=True, exist_ok=True)
        # First, so that --force can clear an interrupted run.
        (out / TRUTH_FILE).write_bytes(orjson.dumps(truths, option=orjson.OPT_INDENT_2) + b"\n")
        for fault, truth in zip(faults, truths, strict=True):
            records = simulate_records(grid, [fault], conditions)
            try:
                write_recorders(out / truth["folder"], grid, records)
            except ValueError as error:
                raise SimulationError(str(error)) from None
            show(truth)
            if not records:
                say(f"warning: no sensor recorded the fault at km {fault.km:g} of {fault.line}")
    except BrokenPipeError:
        raise
    except OSError as error:
        raise click.ClickException(printable(f"{error.filename or out}: {error.strerror}")) from None
    say(f"Wrote the records to {out}, and the truth to {out / TRUTH_FILE}")


def _stream(
    grid: Grid,
    faults: Iterable[Fault],
    conditions: Conditions,
    kafka: KafkaSettings,
    duration_s: float | None,
    show: _TruthPrinter,
    *,
    edge: bool,
) -> None:
    from streams.edge import Edge
    from streams.kafka.publisher import publish
    from streams.simulator.dc.requests import answering

    duration_ns = None if duration_s is None else round(duration_s * NS_PER_S)
    say(f"Streaming to {kafka.broker} at {float(conditions.rate_on(grid)):,.0f} Hz. Ctrl-C stops.")
    # A container is stopped with SIGTERM.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    converters = Converters(grid)
    listening = answering(converters, kafka, lambda text: say(f"warning: {printable(text)}"))
    may_be_asked = any(bus.injection for bus in grid.buses.values())
    try:
        with suppress(KeyboardInterrupt), listening if may_be_asked else nullcontext():
            chunks = _live(grid, faults, conditions, duration_ns, converters, show)
            if edge:
                screen = Edge(grid, is_live=True)
                publish(screen.screen(chunks, ProblemLog()), grid, kafka)
                say(f"Sent {screen.captures:,} captures and {screen.heartbeats:,} heartbeats")
            else:
                say(f"Sent {publish(chunks, grid, kafka):,} chunks")
    finally:
        signal.signal(signal.SIGTERM, usual_handler)


def _live(
    grid: Grid,
    faults: Iterable[Fault],
    conditions: Conditions,
    duration_ns: int | None,
    converters: Converters,
    show: _TruthPrinter,
) -> Iterator[Chunk]:
    """Each chunk once its last sample is due, from the moment that the first is asked for."""
    start_ns, started_ns = time.time_ns(), time.monotonic_ns()
    unshown: deque[Fault] = deque()

    def noted(fault: Fault) -> Fault:
        unshown.append(fault)
        return fault

    timed = map(noted, _from(start_ns + _QUIET_START_NS, faults))
    warn_at_lag_ns = _LAG_WARNING_NS
    told = 0
    for chunk in simulate_stream(grid, timed, conditions, start_ns, duration_ns, converters=converters):
        for answer in converters.answered[told:]:
            say(
                f"Converter {printable(answer.converter)} answers with {answer.duration_ms:g} ms of zero mode"
            )
            told += 1
        due_ns = chunk.end_ns - chunk.origin_ns
        lag_ns = time.monotonic_ns() - started_ns - due_ns
        if lag_ns < 0:
            time.sleep(-lag_ns / NS_PER_S)
        elif lag_ns > warn_at_lag_ns:
            say(f"warning: {lag_ns / NS_PER_S:.0f} s behind real time; use a lower --rate or fewer sensors")
            warn_at_lag_ns *= 4
        yield chunk
        while unshown and unshown[0].time_ns < start_ns + due_ns:
            show(_truth(unshown.popleft()))
    if unshown:
        say("The stream ended before the next fault was due")
