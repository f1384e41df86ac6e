"""The `simulate` command."""

from faultwave.cli.simulate.command import simulate

__all__ = ["simulate"]
