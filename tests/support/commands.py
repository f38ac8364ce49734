"""Running the commands in this process, which spares their start."""

import contextlib
import csv
import io
import json
import tempfile
from pathlib import Path

from streampac.cli import app


def command(*arguments, **options):
    """Run a command and return what it printed. Bad input raises a `StreampacError`.

    Each option becomes a flag, but a dict becomes a table in a settings file.
    """
    words, tables = list(map(str, arguments)), []
    for key, value in options.items():
        flag = key.replace("_", "-")
        if isinstance(value, dict):
            tables.append(f"{key} = {_toml(value)}\n")
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            words.append(f"--{flag}={value}")
    stdout = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="", write_through=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(stdout):
        if tables:
            (config := Path(folder, "settings.toml")).write_text("".join(tables), "utf-8")
            words.append(f"--config={config}")
        assert not app(words, prog_name="streampac", standalone_mode=False)
    return stdout.buffer.getvalue().decode()


def printed_updates(*files, **options):
    """The JSON lines of `streampac analyze`."""
    return [json.loads(line) for line in command("analyze", *files, **options).splitlines()]


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _toml(value):
    if not isinstance(value, dict):
        return json.dumps(value, default=str)
    return "{" + ", ".join(f"{json.dumps(key)} = {_toml(v)}" for key, v in value.items()) + "}"
