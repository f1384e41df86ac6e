"""A live locator's first revision, from the first fronts of a line's two ends."""

from dataclasses import replace
from functools import cache

import pytest

from processors.association import Locator, Timeout
from processors.detection import Detector
from processors.location.first_fronts import PRELIMINARY
from streams.drivers.runner import Pipeline, locate_all
from streams.simulator import Fault, simulate_records
from tests.networks import START_NS, network

LINE = network({"AB": 120})


@cache
def arrivals(km):
    chunks = simulate_records(LINE, [Fault("AB", km, START_NS, "BC", 2.0)])
    return [found.arrival for chunk in chunks for found in Detector(LINE, chunk.sensor).feed(chunk)]


def with_far_clock_off(by_us):
    return replace(LINE, sensors={**LINE.sensors, "B-AB": replace(LINE.sensors["B-AB"], delay_us=by_us)})


def revisions(grid, heard):
    """Those that the arrivals give, and those that the end of the wait does."""
    locator = Locator(grid)
    early = [event for arrival in heard for event in locator.step("A", arrival, 0).events]
    return early, [event for key in locator.waiting() for event in locator.step("A", Timeout(key), 0).events]


def test_the_first_fronts_place_it_and_the_whole_answer_follows():
    (first,), (last,) = revisions(LINE, arrivals(41.0))
    assert PRELIMINARY in first.flags
    assert (first.kind, first.phases, first.answer_from) == ("fault", "BC", "first_arrivals")
    assert abs(first.distance_km - 41.0) < first.uncertainty_km < 0.5
    assert (last.id, last.revision) == (first.id, 2)
    assert [replace(last, revision=1)] == locate_all(LINE, arrivals(41.0))


def test_files_are_solved_in_full_at_once():
    pipeline = Pipeline(LINE)
    (event,) = [event for arrival in arrivals(41.0) for event in pipeline.feed(arrival)] + pipeline.finish()
    assert PRELIMINARY not in event.flags


@pytest.mark.parametrize(
    ("grid", "km"),
    [
        (LINE, 0.3),
        (network({"AB": 135}), 41.0),
        (with_far_clock_off(12.0), 41.0),
        (with_far_clock_off(2 * (79 - 41) / 0.298), 41.0),
    ],
    ids=["beside a bus", "wrong length", "wrong clock", "clock that mirrors the place"],
)
def test_first_arrivals_in_doubt_get_the_whole_answer_at_once(grid, km):
    (first,), later = revisions(grid, arrivals(km))
    assert PRELIMINARY not in first.flags
    assert not later
