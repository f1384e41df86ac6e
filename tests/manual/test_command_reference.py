import re

import click

from faultwave.cli import COMMANDS, main
from scripts.command_reference import PAGE, reference


def test_the_page_is_up_to_date():
    assert PAGE.read_text() == reference(), "stale: run `python scripts/command_reference.py`"


def test_each_option_is_listed_under_its_command():
    sections = {text.split()[0]: text for text in reference().split("\n## ")[1:]}
    assert list(sections) == list(COMMANDS)
    for name, text in sections.items():
        listed = re.findall(r"--[\w-]+", " ".join(re.findall(r"^\| `(.*?)` \|", text, re.MULTILINE)))
        parameters = main.get_command(click.Context(main), name).params
        flags = [flag for parameter in parameters for flag in parameter.opts + parameter.secondary_opts]
        assert listed == [flag for flag in flags if flag.startswith("--")]
