"""Flags as tables. Those that stand for settings are declared here once, for every command."""

import functools
import re
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

Command: TypeAlias = Callable[..., None]


def flags(**table: tuple[Any, str | None, str]) -> list[Parameter]:
    """Optional flags, each given as (type, metavar, help). `fs_hz` becomes `--fs`."""
    parameters = []
    for name, (kind, metavar, text) in table.items():
        spelling = "--" + re.sub("_(s|hz|deg)$", "", name).replace("_", "-")
        declared = [] if kind is bool else [spelling]  # Typer gives a switch its --no- form.
        option = typer.Option(*declared, metavar=metavar, help=text, show_default=False)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        flag = Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        parameters.append(flag)
    return parameters


# The values of settings stay text here, because the settings model checks them.
_CONFIG = flags(config=(Path, "FILE.toml", "Read settings from a file; flags win."))
STREAM = flags(
    stream=(str, "NAME", "The LSL stream's name."),
    source_id=(str, "ID", "Its source id, where streams share a name."),
    host=(str, "HOST", "Its host, where streams share a name."),
)
FILE = flags(
    select=(str, "NAME", "Which stream or variable, where a file has several."),
    events=(str, "FILE", "Further markers: a BIDS _events.tsv, or an EDF+ hypnogram."),
    start=(str, "S", "Begin this far into the file."),
    stop=(str, "S", "End this far into the file."),
)
SIGNAL = flags(
    channels=(str, "A,B", "Channels to use. Default: all signal channels."),
    fs=(str, "HZ", "Supply or override the sampling rate."),
)
ANALYSIS = flags(
    preset=(str, "NAME", "Usual settings for theta-gamma, sleep, anaesthesia or parkinson."),
    reference=(str, "NAME", "Subtract this channel, or 'average' for the common average."),
    window=(str, "S", "Window length, or 'all' for a whole file. Default: 5."),
    hop=(str, "S", "Time between updates. Default: 0.25."),
    horizon=(str, "S", "How far back evidence reaches, or 'all'. Default: 60."),
    slow=(str, "HZ", "Slow frequencies: a list, or START:STOP:STEP. Default: 4:12:1."),
    fast=(str, "HZ", "Fast frequencies, written likewise. Default: 30:100:1."),
    slow_bandwidth=(str, "HZ", "Full width of the slow filter. Default: 2."),
    target=(list[str], "NAME=6-7x55-60", "Bands to pool; repeatable. Default: theta-gamma."),
    measures=(str, "A,B", "Add to every target: tort, canolty, ozkurt, penny."),
    map=(bool, None, "Compute the comodulogram, or targets only. Default: --map."),
    profile=(str, "live|paper", "The method's profile. Default: live."),
    mains=(str, "auto|50|60|off", "Mains removal. Default: auto."),
    stimulation_rate=(str, "HZ", "Remove the lines of continuous stimulation at this rate."),
    min_usable=(str, "SHARE", "The least usable share of a valid window. Default: 0.6."),
    paper_threshold=(str, "X", "The paper profile's PRESS threshold. Default: 0.001."),
    surrogates=(str, "N", "Test the map's pairs against N phase-randomised surrogates."),
    seed=(str, "N", "Seed of the surrogates. Default: 0."),
)
FEEDBACK = flags(
    feedback=(str, "TARGET", "Reward this target's MI."),
    baseline=(str, "S", "Length of the baseline. Default: 60."),
    trigger=(str, "TARGET", "Send triggers at a phase of this target's slow band."),
)
OUTPUTS = flags(
    mqtt=(str, "embedded|off|URL", "The broker: mqtt://HOST:PORT or mqtts://. Default: embedded."),
    mqtt_port=(str, "PORT", "The embedded broker's port. Default: 1883."),
    mqtt_control=(bool, None, "Accept commands on the control topic. Default: off."),
    dashboard=(str, "PORT|off", "The dashboard's port. Default: 5006."),
    bind=(str, "ADDRESS", "Where broker and dashboard listen. Default: 127.0.0.1."),
    name=(str, "NAME", "This monitor's name in topics. Default: the stream's."),
    lsl_out=(bool, None, "Send results as LSL streams. Default: off."),
    osc=(str, "HOST:PORT", "Send results as OSC."),
    record=(str, "DIR", "Record samples, updates and events in a new folder."),
    markers=(list[str], "NAME", "An LSL marker stream to show and record; repeatable."),
    timestamps=(str, "auto|sender|arrival", "What gives the samples their times. Default: auto."),
    input_latency=(str, "S", "The amplifier's own latency, which no timestamp shows. Default: 0."),
)
DURATION = flags(duration=(str, "S", "Stop after this long."))


def with_flags(group: list[Parameter]) -> Callable[[Command], Command]:
    """Give a command these flags in place of its `**` argument."""
    return lambda command: _declare(command, group)


def with_settings(*groups: list[Parameter]) -> Callable[[Command], Command]:
    """Give a command `--config` and these groups of flags in place of its `settings` argument."""
    added = [flag for group in (_CONFIG, *groups) for flag in group]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            from streampac.settings.load import load_settings

            values = {flag.name: arguments.pop(flag.name) for flag in added}
            given = {name: value for name, value in values.items() if value not in (None, [])}
            command(settings=load_settings(given.pop("config", None), given), **arguments)

        return _declare(run, added)

    return decorate


def _declare(command: Command, added: list[Parameter]) -> Command:
    """Typer finds a command's flags in its signature and its annotations."""
    own = signature(command).parameters.values()
    shown = [p for p in own if p.name != "settings" and p.kind != p.VAR_KEYWORD] + added
    command.__signature__ = Signature(shown)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in shown}
    return command
