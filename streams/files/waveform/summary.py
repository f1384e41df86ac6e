"""What a waveform table holds."""

import numpy as np

from processors.model.timebase import samples_to_ns
from streams.files.comtrade.summary import ChannelSummary, Summary
from streams.files.entries import Report
from streams.files.waveform.layout import Layout
from streams.files.waveform.rows import read_blocks, values
from streams.files.waveform.timing import Timing


def summarise_table(layout: Layout, timing: Timing, report: Report) -> Summary:
    width = len(layout.analogs)
    low, high, missing = np.full(width, np.inf), np.full(width, -np.inf), np.zeros(width, int)
    for block in read_blocks(layout, report):
        table = values(layout, block)
        present = np.isfinite(table)
        low = np.minimum(low, table.min(axis=0, where=present, initial=np.inf))
        high = np.maximum(high, table.max(axis=0, where=present, initial=-np.inf))
        missing += (~present).sum(axis=0)
    channels = tuple(
        ChannelSummary(least, most, count) if count < timing.count else ChannelSummary(None, None, count)
        for least, most, count in zip(low.tolist(), high.tolist(), missing.tolist(), strict=True)
    )
    return Summary(timing.count, (timing.rate_hz,), samples_to_ns(timing.count - 1, timing.rate_hz), channels)
