import re
import struct
from dataclasses import fields, replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.model.records import Channel, Chunk
from streams.wire.chunks import decode_chunk, encode_chunk, encode_in_pieces
from streams.wire.limits import BadMessage

HERE = Path(__file__).parent
VERSION_1 = (HERE / "samples/chunk-v1.bin").read_bytes()
EXAMPLE = Chunk(
    sensor="M1",
    origin_ns=1_772_323_200_000_000_000,
    rate_hz=Fraction(1_000_000),
    channels=(Channel("ia", 0.5), Channel("ib", 0.5, 1.0, 250, -2048.0, 2047.0)),
    samples=np.array([[1, 2, 3], [-1, -2, -3]], np.int16),
    first_sample=16384,
    clock_error_ns=100,
)


def assert_same(left, right):
    for field in fields(Chunk):
        assert np.array_equal(getattr(left, field.name), getattr(right, field.name)), field.name


def test_version_1_is_read_and_written_as_the_manual_shows():
    manual = (HERE / "../../docs/publishing.md").read_text()
    dump = re.search(r"```hex\n(.*?)```", manual, re.DOTALL)[1]
    assert bytes.fromhex(re.sub(r"#.*", "", dump)) == VERSION_1 == encode_chunk(EXAMPLE)
    assert_same(decode_chunk(VERSION_1), EXAMPLE)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<i4", "<f4"])
@pytest.mark.parametrize("count", [0, 1, 500])
def test_every_field_survives(dtype, count):
    samples = np.random.default_rng(0).normal(0, 1000, (count, 2)).astype(dtype).T
    chunk = replace(EXAMPLE, sensor="Süd 1", rate_hz=Fraction(10**7, 3), samples=samples)
    chunk = replace(chunk, first_sample=-5, clock_locked=False, ends_run=True)
    assert_same(decode_chunk(encode_chunk(chunk)), chunk)


def test_decoding_copies_nothing():
    samples = decode_chunk(VERSION_1).samples
    assert np.shares_memory(samples, np.frombuffer(VERSION_1, np.uint8))
    assert samples.flags.aligned


def test_pieces_fit_and_keep_their_times():
    chunk = replace(EXAMPLE, rate_hz=Fraction(10**7, 3), samples=np.zeros((2, 9000), np.int16))
    messages = list(encode_in_pieces(chunk, 8000))
    assert max(map(len, messages)) <= 8000
    pieces = [decode_chunk(message) for message in messages]
    assert [p.start_ns for p in pieces] + [chunk.end_ns] == [chunk.start_ns] + [p.end_ns for p in pieces]


def patched(offset, layout, value):
    message = bytearray(VERSION_1)
    struct.pack_into(layout, message, offset, value)
    return bytes(message)


REFUSED = {
    "not a chunk": b"{}",
    "not 4": b"FWCK",
    "make 180 bytes, not 179": VERSION_1[:-1],
    "version 2": patched(4, "<H", 2),
    "flags": patched(6, "<H", 4),
    "origin": patched(8, "<q", 2**63 - 1),
    "first sample": patched(16, "<q", 2**62),
    "4294967295 samples": patched(24, "<I", 2**32 - 1),
    "description": patched(28, "<I", 2**31),
    "rate 0/1": patched(40, "<Q", 0),
    "rate 1000000000000/1": patched(40, "<Q", 10**12),
    "rate 1000000/0": patched(48, "<Q", 0),
    "sample type": patched(56, "B", 9),
    "no channels": patched(57, "B", 0),
    "unknown role": patched(64, "8s", b"ix"),
    "same role": patched(64, "8s", b"ib"),
    "scale of ia": patched(72, "<d", np.nan),
    "skew": patched(88, "<q", 10**10),
    "clipping": patched(96, "<d", np.nan),
    "UTF-8": patched(160, "B", 255),
    "sample is NaN": encode_chunk(replace(EXAMPLE, samples=np.full((2, 3), np.nan, np.float32))),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_bad_chunk_is_refused_with_its_reason(reason):
    with pytest.raises(BadMessage, match=reason):
        decode_chunk(REFUSED[reason])


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.dictionaries(st.integers(0, len(VERSION_1) - 1), st.integers(0, 255), max_size=4))
def test_damage_gives_a_whole_chunk_or_a_refusal(damage):
    message = bytes(damage.get(index, byte) for index, byte in enumerate(VERSION_1))
    try:
        chunk = decode_chunk(message)
    except BadMessage:
        return
    assert_same(decode_chunk(encode_chunk(chunk)), chunk)
