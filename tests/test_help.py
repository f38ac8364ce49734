import subprocess
import sys

import pytest

from streampac.cli import app
from tests.support.commands import command

COMMANDS = [each.callback.__name__ for each in app.registered_commands]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(name):
    assert f"streampac {name}" in command(name, "--help").partition("Example")[2]


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "streampac", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "rich"}
    assert all(name in done.stdout for name in COMMANDS)
