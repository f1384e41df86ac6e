"""`faultwave draft`: a grid file's first draft, from records."""

from pathlib import Path

import click

from faultwave.cli.common import EXIT_UNUSABLE_INPUT, ProblemLog, say
from faultwave.cli.inspect import encoding_option
from streams.files.grid.draft import draft_grid


@click.command()
@encoding_option
@click.argument("paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(path_type=Path))
def draft(paths: tuple[Path, ...], encoding: str | None) -> None:
    """Print a draft grid file for some records, with "?" for whatever they do not tell."""
    problems = ProblemLog()
    text = draft_grid(paths, problems, encoding)
    if text is None:
        say("No record could be read, so nothing was drafted.")
        raise SystemExit(EXIT_UNUSABLE_INPUT)
    click.echo(text.encode(), nl=False)
    say('Save this as grid.toml. `faultwave check grid.toml` lists each "?" left to fill in.')
    problems.exit_if_input_was_lost()
