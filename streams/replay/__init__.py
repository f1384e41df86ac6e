"""Runs stored messages through the processors again, apart from everything live."""
