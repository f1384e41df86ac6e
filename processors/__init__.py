"""The engineering: records in, records out. No I/O, no clock."""
