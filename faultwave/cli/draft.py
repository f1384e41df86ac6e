"""`faultwave draft`: a grid file's first draft, from records."""

from pathlib import Path

import click

from faultwave.cli.common import EXIT_UNUSABLE_INPUT, ProblemLog, say
from faultwave.cli.inspect import encoding_option
from streams.files.grid.asset_lists import read_lines, read_sensors
from streams.files.grid.draft import draft_grid

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.option("--lines", "lines_path", type=_FILE, help="CSV of lines: line,from,to,length_km[,medium,kv].")
@click.option("--sensors", "sensors_path", type=_FILE, help="CSV of sensors: sensor,line,station,recorder.")
@encoding_option
@click.argument("paths", nargs=-1, metavar="[PATH]...", type=click.Path(path_type=Path))
def draft(
    paths: tuple[Path, ...], lines_path: Path | None, sensors_path: Path | None, encoding: str | None
) -> None:
    """Print a draft grid file from records and spreadsheets, with "?" for whatever they do not tell."""
    if not (paths or lines_path or sensors_path):
        raise click.UsageError("give records, --lines or --sensors")
    problems = ProblemLog()
    lines = read_lines(lines_path, problems, encoding) if lines_path else []
    sensors = read_sensors(sensors_path, problems, encoding) if sensors_path else []
    text = draft_grid(paths, problems, encoding, lines, sensors)
    if text is None:
        say("No record could be read, so nothing was drafted. A spreadsheet needs --lines or --sensors.")
        raise SystemExit(EXIT_UNUSABLE_INPUT)
    click.echo(text.encode(), nl=False)
    if marked := text.count("\n# CHECK"):
        say(f"warning: entries that look wrong are marked CHECK: {marked}")
    say('Save this as grid.toml. `faultwave check grid.toml` lists each "?" left to fill in.')
    problems.exit_if_input_was_lost()
