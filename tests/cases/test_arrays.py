from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import faultwave
from tests.manual.pages import FENCED, ROOT
from tests.networks import network

GRID = network({"AB": 100})
SOUND = faultwave.Waveform("A-AB", {"ia": np.zeros(9)}, 1e6, "2026-03-14T08:15:41Z")


def test_the_manuals_example(capsys):
    blocks = FENCED.findall((ROOT / "docs" / "events.md").read_text())
    (code,) = (text for _, text in blocks if "faultwave.Waveform" in text)
    names = {}
    exec(code, names)
    assert capsys.readouterr().out.splitlines() == ["North-Central 48.2", "N1 162", "C1 283"]
    capture = names["capture"]
    at_front_a = np.interp(capture.fronts_us[0], capture.time_us, capture.channels["ia"])
    assert at_front_a == pytest.approx(400, abs=80)


@pytest.mark.parametrize(
    "start",
    [
        datetime(2026, 3, 14, 8, 15, 41, tzinfo=UTC),
        np.datetime64("2026-03-14T08:15:41", "ns"),
        1773476141 * 10**9,
    ],
)
def test_each_form_of_start_is_the_same_time(start):
    assert replace(SOUND, start=start).chunk(GRID).start_ns == SOUND.chunk(GRID).start_ns


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sensor": "A-AC"}, "no such sensor"),
        ({"rate_hz": 1e-6}, "samples in a second"),
        ({"rate_hz": 480}, "too slow"),
        ({"start": 1773476141.0}, "too coarse"),
        ({"start": datetime(2026, 3, 14)}, "no time zone"),
        ({"channels": {"IA": [0.0]}}, "not one of the roles"),
        ({"channels": {"ia": [0.0], "ib": [0.0, 1.0]}}, "one length"),
        ({"channels": {"ia": [0.0, np.nan]}}, "not finite at sample 1"),
    ],
)
def test_an_unusable_waveform_is_refused(change, cause):
    with pytest.raises(faultwave.InputError, match=cause):
        faultwave.locate(GRID, replace(SOUND, **change))
