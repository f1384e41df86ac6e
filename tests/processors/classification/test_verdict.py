"""The verdict on two ends' fronts, given what the power-frequency signal showed."""

from dataclasses import replace

import pytest

from processors.classification.evidence import Evidence
from processors.classification.life import Life
from processors.classification.verdict import Verdict, judge
from processors.location.selection import Selection
from processors.location.surge import time_surge
from processors.model.events import Estimate
from processors.model.observation import observe
from processors.model.records import IMPULSE
from tests.networks import arrival, network

GRID = network({"AB": 100.0})
PLACED = Selection(Estimate("double_ended", "AB", 30.0, 0.1))


def verdict(is_fault, selection=PLACED, far_polarity=1, flags=(), **known):
    ends = [arrival("A-AB", 100.7), arrival("B-AB", 234.9, polarity=far_polarity)]
    surge = replace(time_surge(GRID, observe(GRID, [replace(end, flags=flags) for end in ends])), **known)
    return judge(surge, None, Evidence(is_fault), Life(0.0, 1e8), selection)


@pytest.mark.parametrize(
    ("is_fault", "expected"),
    [
        (True, Verdict("fault")),
        (False, Verdict("disturbance", "nothing lasting followed the surge")),
        (None, Verdict("fault", flags=("unconfirmed",))),
    ],
)
def test_the_signal_decides_and_doubt_loses_no_fault(is_fault, expected):
    assert verdict(is_fault) == expected


def test_an_impulse_is_a_disturbance_unless_fault_current_follows():
    assert verdict(None, flags=(IMPULSE,)).kind == "disturbance"
    assert verdict(True, flags=(IMPULSE,)) == Verdict("fault")


def test_a_surge_that_passes_through_is_external_unless_differential_current_names_the_line():
    assert verdict(True, far_polarity=-1).kind == "external"
    assert verdict(True, far_polarity=-1, faulted_line=GRID.lines["AB"]) == Verdict("fault")


def test_a_pattern_from_beyond_a_bus_is_external():
    expected = Verdict("external", "the surge came from bus B or beyond it")
    assert verdict(True, Selection(None, beyond="B")) == expected


def test_a_precursor_is_no_fault_of_its_own():
    found = verdict(None, is_precursor=True)
    assert (found.kind, found.flags) == ("disturbance", ("precursor",))
