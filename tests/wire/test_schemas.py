import json
import runpy
from copy import deepcopy
from importlib.resources import files
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from processors.dc.injection import InjectionRequest
from streams.wire.acknowledgements import decode_acknowledgement, encode_acknowledgement
from streams.wire.alarms import decode_alarm, encode_alarm
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival, encode_timeout
from streams.wire.dead_letters import encode_dead_letter
from streams.wire.events import decode_event, encode_event, encode_request
from streams.wire.health import decode_health, encode_health
from streams.wire.limits import BadMessage

HERE = Path(__file__).parent
SCHEMAS = {
    file.name.removesuffix(".schema.json"): json.loads(file.read_text())
    for file in (files("streams.wire") / "schemas").iterdir()
}
CODECS = {
    "arrival": (decode_arrival_or_timeout, encode_arrival),
    "timeout": (decode_arrival_or_timeout, encode_timeout),
    "event": (decode_event, encode_event),
    "alarm": (decode_alarm, encode_alarm),
    "acknowledgement": (decode_acknowledgement, encode_acknowledgement),
    "health": (decode_health, encode_health),
}
SAMPLES = [
    pytest.param(name, path.read_bytes(), id=path.name)
    for name in CODECS
    for path in sorted(HERE.glob(f"samples/{name}-v*.json"))
]
ABSENT = object()


def test_the_shipped_schemas_are_those_of_the_code():
    script = runpy.run_path(HERE.parents[1] / "scripts/message_schemas.py")
    current = {name: script["schema_of"](name) for name in script["MESSAGES"]}
    assert current == SCHEMAS, "run python scripts/message_schemas.py"
    for schema in SCHEMAS.values():
        Draft202012Validator.check_schema(schema)


def check_written(name, message):
    content = json.loads(message)
    Draft202012Validator(SCHEMAS[name]).validate(content)
    assert content.keys() == SCHEMAS[name]["properties"].keys()


@pytest.mark.parametrize(("name", "stored"), SAMPLES)
def test_stored_messages_and_those_written_today_are_valid(name, stored):
    decode, encode = CODECS[name]
    Draft202012Validator(SCHEMAS[name]).validate(json.loads(stored))
    check_written(name, encode(decode(stored)))


def test_messages_that_no_worker_reads_are_valid():
    check_written("request", encode_request(InjectionRequest("e", "L1", "C1", 5.0, 1780000000200102287)))
    for key in (None, b"\xff"):
        check_written("dead_letter", encode_dead_letter("detect", ("waveforms", 0, 7), key, b"\0", "bad"))


def shortened(value):
    """Long series of samples only slow the validator."""
    if isinstance(value, dict):
        return {key: shortened(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shortened(item) for item in value[: 1 if value and isinstance(value[0], dict) else 8]]
    return value


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value[:1])
    for key, child in children:
        yield (*path, key), child
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def changed(content, path, value):
    parent = content = deepcopy(content)
    for key in path[:-1]:
        parent = parent[key]
    if value is ABSENT:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return content


def decodes(name, content):
    try:
        CODECS[name][0](json.dumps(content).encode())
    except BadMessage:
        return False
    return True


@pytest.mark.parametrize(("name", "stored"), SAMPLES)
def test_schema_and_decoder_agree_on_missing_mistyped_and_later_fields(name, stored):
    validator = Draft202012Validator(SCHEMAS[name])
    content = shortened(json.loads(stored))
    assert decodes(name, content)
    assert validator.is_valid(content | {"of_a_later_release": 1})
    for path, value in places(content):
        trials = [None, "text", -0.5, {}]
        # A schema cannot say that a front has as many steps as there are roles.
        if isinstance(path[-1], str) and path != ("roles",):
            trials.append(ABSENT)
        if isinstance(value, dict):
            trials.append(value | {"of_a_later_release": 1})
        for trial in trials:
            other = changed(content, path, trial)
            assert validator.is_valid(other) == decodes(name, other), (path, trial)
