"""Options and exit statuses that the commands share."""

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from processors.grid import Grid
from streams.files.grid.grid_file import load_grid
from streams.problems import InputError, Problem

EXIT_UNUSABLE_INPUT = 1
EXIT_USAGE = 2

grid_option = click.option(
    "--grid",
    "grid_path",
    required=True,
    envvar="FAULTWAVE_GRID",
    show_envvar=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The grid file (TOML).",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(message: str) -> None:
    click.echo(printable(message), file=sys.stderr)


class ProblemLog:
    """Prints problems as they come, and remembers whether any input was lost."""

    def __init__(self) -> None:
        self.errors = 0

    def __call__(self, problem: Problem) -> None:
        self.errors += not problem.is_warning
        say(f"{'warning' if problem.is_warning else 'error'}: {problem}")

    def exit_if_input_was_lost(self) -> None:
        if self.errors:
            raise SystemExit(EXIT_UNUSABLE_INPUT)


def write_file(path: Path, pieces: Iterable[bytes]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(pieces)
    except OSError as error:
        raise click.ClickException(printable(f"{path}: cannot be written: {error.strerror}")) from None


def read_grid(path: Path) -> Grid:
    """Load the grid, or list its problems and exit."""
    try:
        return load_grid(path)
    except InputError as error:
        for problem in error.problems:
            say(f"error: {problem}")
        raise SystemExit(EXIT_USAGE) from None
