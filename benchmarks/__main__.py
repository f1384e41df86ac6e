"""`python -m benchmarks [NAME]...`."""

from importlib import import_module
from pathlib import Path

import click

from benchmarks.options import Options

# Each is a module of this package with a function `run(options)` that prints its tables.
BENCHMARKS = (
    "accuracy",
    "incidents",
    "resilience",
    "intervals",
    "relays",
    "quiet",
    "calibration",
    "speed",
    "soak",
)


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME]...", type=click.Choice(BENCHMARKS))
@click.option("--quick", is_flag=True, help="A small sample, to see that everything runs.")
@click.option("--seed", default=1, show_default=True, type=click.IntRange(0), help="Fixes every draw.")
@click.option("--only", multiple=True, metavar="TEXT", help="Only the sets with this in their name.")
@click.option("--verbose", is_flag=True, help="List each bad answer, with what it takes to repeat it.")
@click.option(
    "--reference",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Score recorded sets instead: a folder with grid.toml, records/ and truth.csv, or a folder of such.",
)
def main(
    names: tuple[str, ...],
    quick: bool,
    seed: int,
    only: tuple[str, ...],
    verbose: bool,
    reference: Path | None,
) -> None:
    """Run the named benchmarks, or all of them."""
    for name in names or BENCHMARKS:
        import_module(f"benchmarks.{name}").run(Options(quick, seed, only, verbose, reference))


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
