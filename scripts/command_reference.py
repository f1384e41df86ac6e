"""Writes docs/commands.md from the commands' own help: `python scripts/command_reference.py`."""

import inspect
import re
from pathlib import Path

import click

from faultwave.cli import COMMANDS, main

PAGE = Path(__file__).parents[1] / "docs" / "commands.md"

_OPENING = """\
<!-- Written by scripts/command_reference.py. To change it, change the commands' help. -->

# Commands

`faultwave COMMAND --help` prints the same text, and `faultwave --version` the release. Results go to standard
output, and messages to standard error.

| Exit status | Meaning |
|---|---|
| 0 | Done, perhaps with warnings |
| 1 | Some input was not used, or the broker, a file or a port could not be used |
| 2 | A mistake in the command line, the settings or the grid file |

| Command | Job |
|---|---|"""


def reference() -> str:
    lines = [_OPENING, *(f"| [`{name}`](#{name}) | {_literal(job)} |" for name, job in COMMANDS.items())]
    root = click.Context(main, info_name="faultwave")
    for name in COMMANDS:
        command = main.get_command(root, name)
        assert command
        lines += _section(click.Context(command, root, info_name=name))
    return "\n".join(lines) + "\n"


def _section(context: click.Context) -> list[str]:
    command = context.command
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    lines = ["", f"## {context.info_name}", "", "```text", usage, "```", ""]
    lines += [_literal(inspect.cleandoc(command.help or "")), "", "| Option | Meaning |", "|---|---|"]
    for option, meaning in filter(None, (parameter.get_help_record(context) for parameter in command.params)):
        cells = f"`{option}`", _literal(" ".join(meaning.split()))
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return lines


def _literal(text: str) -> str:
    """Help is plain text, so outside its code spans Markdown must not read it as emphasis or tags."""
    return re.sub(r"(`[^`]*`)|([*<]|\b_)", lambda found: found[1] or "\\" + found[2], text)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
