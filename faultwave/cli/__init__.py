"""The `faultwave` command. A command's module loads only when it runs, so that start-up stays quick."""

import os
from importlib import import_module
from typing import Any

import click

from faultwave.cli.spelling import spell_out_what_streams_lack

# Each is the function of that name in the module of that name.
COMMANDS = {
    "demo": "Locate simulated faults and show them beside the truth.",
    "locate": "Locate faults from records or arrival times, with no broker.",
    "serve": "Run the operators' web console.",
    "scada": "Serve each line's last fault over IEC 60870-5-104 and DNP3.",
    "report": "Write an event's report as one HTML file.",
    "check": "List every problem in a grid file, and how its lines are covered.",
    "inspect": "Show what one record holds.",
    "draft": "Draft a grid file from a folder of records.",
    "calibrate": "Learn lines' speeds and sensors' delays from records.",
    "simulate": "Simulate faults on a grid, as files or as a live stream.",
    "topics": "Create the Kafka topics.",
    "doctor": "Check the brokers, the topics and this login's rights.",
    "run": "Run one stage's worker on Kafka, or all stages.",
    "publish": "Send records or arrival times to Kafka.",
    "tail": "Follow a topic.",
    "replay": "Locate past faults again, from Kafka or an archive.",
    "archive": "Copy a range of time from Kafka into a file.",
}


class _LazyGroup(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        spell_out_what_streams_lack()
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        # Before NumPy loads. Our matrices are small, and idle BLAS threads spin on other workers' cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="faultwave")
def main() -> None:
    """Locate faults on power lines from travelling waves. Start with `faultwave demo`."""
