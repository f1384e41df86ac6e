"""`faultwave tail`"""

import asyncio
import signal
from collections.abc import Callable
from contextlib import aclosing, suppress
from typing import Any

import click
import orjson

from faultwave.cli.common import ProblemLog, json_option, printable
from faultwave.cli.kafka_options import kafka_options
from faultwave.cli.tables import incident_notes
from processors.model.timebase import NS_PER_MS, format_time
from streams.kafka.follow import NoSuchTopic, read_topic
from streams.kafka.log import Record
from streams.kafka.settings import KafkaSettings
from streams.kafka.skipped import require_readable
from streams.problems import Problem
from streams.wire.chunks import MAGIC, decode_chunk
from streams.wire.limits import BadMessage

Message = dict[str, Any]


@click.command()
@click.argument("topic")
@kafka_options()
@json_option
@click.option("--new", "only_new", is_flag=True, help="Skip what the topic already holds.")
@click.option(
    "--follow/--no-follow", default=True, help="Wait for more messages (default), or stop at the end."
)
def tail(topic: str, kafka: KafkaSettings, as_json: bool, only_new: bool, follow: bool) -> None:
    """Print a topic from its beginning, and follow it.

    TOPIC is alarms, acknowledgements, health, locations, arrivals, waveforms, captures, dead-letters or
    any other.
    """
    problems = ProblemLog()

    async def print_messages() -> None:
        if task := asyncio.current_task():
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        async with aclosing(read_topic(topic, kafka, only_new=only_new, follow=follow)) as records:
            async for record in records:
                try:
                    message = _as_object(record)
                except BadMessage as error:
                    problems(
                        Problem(
                            record.topic, f"partition {record.partition} offset {record.offset}", str(error)
                        )
                    )
                else:
                    click.echo(orjson.dumps(message) if as_json else printable(_as_line(message)))

    try:
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(print_messages())
    except NoSuchTopic as error:
        raise click.UsageError(printable(str(error))) from None
    problems.exit_if_input_was_lost()


def _as_object(record: Record) -> Message:
    require_readable(record.value)
    key = None if record.key is None else record.key.decode(errors="backslashreplace")
    if not record.value:
        return {"type": "deleted", "key": key}
    if record.value.startswith(MAGIC):
        chunk = decode_chunk(record.value)
        return {
            "type": "chunk",
            "key": key,
            "sensor": chunk.sensor,
            "start": format_time(chunk.start_ns),
            "rate_hz": float(chunk.rate_hz),
            "samples": chunk.count,
            "roles": [channel.role for channel in chunk.channels],
            "clock_locked": chunk.clock_locked,
            "ends_run": chunk.ends_run,
        }
    with suppress(orjson.JSONDecodeError, orjson.JSONEncodeError):
        message = orjson.loads(record.value)
        orjson.dumps(message)  # it reads deeper nesting than it writes
        if isinstance(message, dict):
            return message
    raise BadMessage("neither a chunk nor a JSON object")


def _as_line(message: Message) -> str:
    try:
        return _LINES[message.get("type", "event")](message)
    except (LookupError, TypeError, ValueError, OverflowError):
        return orjson.dumps(message).decode()


def _event_line(event: Message) -> str:
    parts = [event["time"], event["kind"]]
    if event["distance_km"] is not None:
        place = f"{event['line']} at {event['distance_km']:.3f} ± {event['uncertainty_km']:.3f} km"
        parts += [place, event["phases"], event["method"]]
    elif event["line"]:
        parts += [event["line"], event["phases"]]
    incident = map(event.get, ("fault_current_a", "cleared_after_ms", "reclose", "follows"))
    parts.append(", ".join(incident_notes(*incident)))
    parts += [event.get("reason"), ", ".join(event["flags"])]
    if event.get("missing_sensors"):
        parts.append(f"silent: {', '.join(event['missing_sensors'])}")
    return "  ".join(filter(None, [*parts, f"({event['id']} revision {event['revision']})"]))


def _health_line(health: Message) -> str:
    text = "{time}  {condition} {state}  {text}".format_map(health)
    return f"{text}  (event {health['event']})" if health.get("event") else text


def _acknowledgement_line(given: Message) -> str:
    text = "{time}  {action:<11}  alarm {alarm} revision {revision}".format_map(given)
    return f"{text}  by {given['by']}" if given.get("by") else text


def _arrival_line(arrival: Message) -> str:
    start = f"{format_time(arrival['fronts'][0]['time_ns'])}  {arrival['sensor']}"
    if part := arrival.get("oscillogram"):
        steps = max(map(len, dict(part["values"]).values()))
        return f"{start}  oscillogram of {steps * float(part['step_ns']) / NS_PER_MS:.1f} ms"
    signs = "".join("?+-"[front.get("polarity", 0)] for front in arrival["fronts"])
    return f"{start}  fronts {signs}"


def _chunk_line(chunk: Message) -> str:
    text = "{start}  {sensor}  {samples} samples at {rate_hz:.10g} Hz  ".format_map(chunk) + " ".join(
        chunk["roles"]
    )
    return text + "  clock unlocked" * (not chunk["clock_locked"]) + "  end of run" * bool(chunk["ends_run"])


_LINES: dict[str, Callable[[Message], str]] = {
    "event": _event_line,
    "alarm": "{time}  {action:<6}  {severity:<8}  {text}  ({id} revision {revision})".format_map,
    "acknowledgement": _acknowledgement_line,
    "health": _health_line,
    "arrival": _arrival_line,
    "chunk": _chunk_line,
    "timeout": "wait over for {episode}".format_map,
    "dead_letter": "{topic} partition {partition} offset {offset}, key {key}: {reason}".format_map,
}
