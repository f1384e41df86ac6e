"""COMTRADE records (IEEE C37.111), read and written with nanosecond times and exact rates."""

from streams.files.comtrade.record import Record, open_record
from streams.files.comtrade.writer import write_record

__all__ = ["Record", "open_record", "write_record"]
