"""The commands. Each imports what it needs when it runs, which keeps `--help` quick."""

import enum
import io
import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from streampac.cli import options
from streampac.cli.options import ANALYSIS, DURATION, FEEDBACK, FILE, OUTPUTS, SIGNAL, STREAM
from streampac.errors import StreampacError, enough_memory, listing
from streampac.text import printable
from streampac.version import __version__

if TYPE_CHECKING:
    from streampac.settings import Settings

log = logging.getLogger(__name__)

_LONGEST_LOOK_S = 60
_SLOWEST, _FASTEST = 0.01, 1000
_LONGEST_CHUNK_S = 1.0
_TOML = Path("calibration.toml")
_SEARCH_FLAGS = {"preset", "reference", "window", "slow", "fast", "slow_bandwidth"}
_SEARCH_FLAGS |= {"mains", "stimulation_rate"}
_SEARCH = [flag for flag in ANALYSIS if flag.name in _SEARCH_FLAGS]
"""The flags of the analysis that `calibrate` takes."""

app = Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Plain help takes half as long to appear.
    epilog="Example: streampac demo",
)


def main() -> None:
    """Run a command. Bad input ends in one message on stderr and exit status 1."""
    log = logging.getLogger("streampac")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Redirected on Windows, it is not UTF-8.
    # Threads across channels do the parallel work; BLAS threads would only fight them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with enough_memory():
            app(prog_name="streampac")
    except StreampacError as error:
        sys.exit(f"Error: {error}")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"streampac {__version__}")
        raise Exit


@app.callback()
def _streampac(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Real-time phase-amplitude coupling from EEG and LFP, with NARX-PAC."""


@options.with_settings(SIGNAL, ANALYSIS, FEEDBACK, OUTPUTS, DURATION)
def demo(settings: "Settings") -> None:
    """Monitor a simulated recording, with broker and dashboard.

    Example: streampac demo --feedback theta_gamma --baseline 20
    """
    from streampac.service.process import until_stopped

    with until_stopped():
        from streampac.demo import run_demo

        run_demo(settings)


def streams(wait: Annotated[float, Option(metavar="S", help="How long to look.")] = 1.5) -> None:
    """List the LSL streams, and say which can be analysed.

    Example: streampac streams
    """
    from rich.cells import cell_len, set_cell_size

    from streampac.sources.lsl.discovery import WHAT_TO_CHECK, look

    if not 0 < wait <= _LONGEST_LOOK_S:
        raise StreampacError(f"--wait is {wait:g}. Give a time of up to {_LONGEST_LOOK_S} s.")
    if not (found := look(wait)):
        log.warning("No LSL stream is visible. %s", WHAT_TO_CHECK)
        return
    rows = [["name", "type", "channels", "rate", "format", "host", "source id", "usable"]]
    for each in found:
        rate = f"{each.fs_hz:g} Hz" if each.fs_hz else "irregular"
        usable = f"no: {problem}" if (problem := each.problem()) else "yes"
        cells = (each.name, each.type, each.n_channels, rate, each.format, each.host)
        rows.append([printable(cell) for cell in (*cells, each.source_id, usable)])
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(set_cell_size, row, widths)).rstrip())


@options.with_settings(STREAM, SIGNAL, ANALYSIS, FEEDBACK, OUTPUTS, DURATION)
def monitor(settings: "Settings") -> None:
    """Analyse a live LSL stream, for MQTT and a dashboard.

    Without --stream it takes the only stream of signals that there is.

    Example: streampac monitor --stream EEG --target theta_gamma=7-9x60-100
    """
    from streampac.service.process import until_stopped

    with until_stopped():
        from streampac.service.monitor import run_monitor

        run_monitor(settings)


@options.with_settings(FILE, SIGNAL, DURATION)
def replay(
    settings: "Settings",
    file: Annotated[Path, Argument(metavar="FILE", help="A recording, or a recorded run.")],
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The stream's name. Default: the file's.")
    ] = None,
    speed: Annotated[float, Option(metavar="X", help="Times real time.")] = 1.0,
    loop: Annotated[bool, Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[bool, Option("--wait", help="Start once a consumer connects.")] = False,
    chunk: Annotated[
        float | None, Option(metavar="S", help="Send chunks this long, stamped on sending.")
    ] = None,
    jitter: Annotated[
        float | None, Option(metavar="S", help="Send each chunk this late, on average.")
    ] = None,
) -> None:
    """Send a stored recording as an LSL stream.

    Its annotations go out as the stream NAME-markers.

    Example: streampac replay session.edf --name EEG --loop
    """
    from streampac.service.process import until_stopped, wake_promptly

    if not _SLOWEST <= speed <= _FASTEST:
        raise StreampacError(f"--speed is {speed:g}. Give {_SLOWEST} to {_FASTEST}.")
    for flag, seconds in (("--chunk", chunk), ("--jitter", jitter)):
        if seconds is not None and not 0 <= seconds <= _LONGEST_CHUNK_S:
            raise StreampacError(f"{flag} is {seconds:g}. Give 0 to {_LONGEST_CHUNK_S:g} seconds.")
    if name is not None and not name.strip():
        raise StreampacError("--name is empty. Give the stream a name, or leave the flag out.")
    with until_stopped():
        from streampac.replay import replay_file

        wake_promptly()
        replay_file(
            file,
            settings,
            name=name,
            speed=speed,
            loop=loop,
            wait=wait,
            chunk_s=chunk,
            jitter_s=jitter,
        )


class Viewer(enum.StrEnum):
    OPERATOR = "operator"
    PARTICIPANT = "participant"


def view(
    viewer: Annotated[Viewer, Argument(metavar="WHOSE", help="The page to serve.")],
    mqtt: Annotated[str, Option(metavar="URL", help="The broker.")] = "mqtt://127.0.0.1:1883",
    name: Annotated[
        list[str] | None,
        Option("--name", metavar="NAME", help="A monitor to follow; repeatable. Default: all."),
    ] = None,
    port: Annotated[
        int | None,
        Option(
            "--port",
            metavar="PORT",
            min=0,
            max=65535,
            help="0 picks a free one. Default: 5007, or 5008 for the participant.",
        ),
    ] = None,
    bind: Annotated[str, Option(metavar="ADDRESS", help="Where the page is served.")] = "127.0.0.1",
) -> None:
    """Serve the operator's or the participant's page, fed by MQTT.

    Example: streampac view participant --mqtt mqtt://127.0.0.1:1883
    """
    from streampac.dashboard.participant import participant_page
    from streampac.dashboard.remote import remote_operator_page
    from streampac.dashboard.standalone import App

    apps = {
        Viewer.OPERATOR: App(remote_operator_page, port=5007),
        Viewer.PARTICIPANT: App(participant_page, port=5008),
    }
    apps[viewer].serve(mqtt, name or (), bind, apps[viewer].port if port is None else port)


_RESULT_FLAGS = options.flags(
    out=(Path, "FILE.csv", "Write the targets as a tidy table."),
    summary=(Path, "FILE.csv", "Write the evidence of each file and condition."),
    trigger_table=(Path, "FILE.csv", "Write each trigger and its landing."),
    maps=(Path, "FILE.npz", "Write the comodulograms as arrays."),
    report=(Path, "FILE.html", "Write a self-contained report."),
    scheduler=(str, "ADDRESS", "Spread the files over a Dask cluster."),
)


@options.with_settings(FILE, SIGNAL, ANALYSIS, FEEDBACK)
@options.with_flags(_RESULT_FLAGS)
def analyze(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="Recordings, or folders that --record made.", readable=False),
    ],
    settings: "Settings",
    **flags: Any,
) -> None:
    """Analyse recordings, printing one JSON update per line.

    Example: streampac analyze rat.edf --target hg=7-9x60-100 --report rat.html
    """
    from streampac.offline.command import analyze_files

    analyze_files(files, settings, **flags)


@options.with_settings(STREAM, FILE, SIGNAL, _SEARCH, DURATION)
def calibrate(
    settings: "Settings",
    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="A recorded baseline; or use --stream.", readable=False),
    ] = None,
    out: Annotated[Path, Option(metavar="FILE.toml", help="The settings file to write.")] = _TOML,
) -> None:
    """Find a baseline's coupling, and write it as a settings file.

    Without --preset, --slow and --fast it searches 2-30 x 30-200 Hz, and 0.3-2 x 8-20 Hz.

    Without --duration it takes all of a file, or 60 s of a stream.

    Example: streampac calibrate --stream EEG --duration 120 --out subject.toml
    """
    from streampac.offline import calibration

    calibration.calibrate(file, settings, out)


def export(
    folder: Annotated[
        Path, Argument(metavar="RUN", help="A folder that --record made.", readable=False)
    ],
    bids: Annotated[Path, Option(metavar="DIR", help="A BIDS dataset, new or existing.")],
    subject: Annotated[str, Option(metavar="LABEL", help="Who was recorded.")] = "01",
    session: Annotated[str | None, Option(metavar="LABEL", help="Their session.")] = None,
    task: Annotated[str, Option(metavar="LABEL", help="What they did.")] = "pac",
    run: Annotated[int, Option(metavar="N", min=0, help="The run's number in BIDS.")] = 1,
    datatype: Annotated[str, Option(metavar="eeg|ieeg", help="ieeg is for LFP too.")] = "eeg",
    unit: Annotated[
        str | None,
        Option(metavar="uV|mV|V", help="What the source sent, if it did not say so rightly."),
    ] = None,
    mains: Annotated[
        str | None, Option(metavar="50|60", help="In Hz, if the run does not show it.")
    ] = None,
) -> None:
    """Write a recorded run as BIDS, with its markers, rewards and triggers as events.

    Example: streampac export runs/s01 --bids study --subject 01 --task training
    """
    from streampac.offline.bids import export_bids

    labels = {"subject": subject, "session": session, "task": task}
    export_bids(folder, bids, labels, run, datatype, unit, mains)


_KINDS = (
    "Coupled: linear, biphasic, sigmoid, one-band, two-bands, van-der-pol, neural-mass. "
    "Not coupled: non-sinusoidal, sawtooth, sharp-edge, spike-train, noise. "
    "Or demo, the recording that streampac demo plays."
)
_SIGNAL_FLAGS = options.flags(
    duration_s=(float, "S", "Default: 10."),
    fs_hz=(float, "HZ", "Sampling rate. Default: 1000."),
    snr=(float, "X", "Signal to pink noise, in deviations. Default: 3."),
    n_channels=(int, "N", "Independent channels. Default: 1."),
    slow_hz=(str, "HZ", "A tone, 7, or a band, 6-7."),
    fast_hz=(str, "HZ", "A tone or a band."),
    mi=(float, "X", "Modulation index."),
    phase_deg=(float, "DEG", "Preferred phase: 0 at the peak, 90 falling."),
    delay_s=(float, "S", "Delay of the modulation."),
    bursts=(str, "WHERE", "For neural-mass: peak, trough or flanks."),
)


@options.with_flags(_SIGNAL_FLAGS)
def simulate(
    kind: Annotated[str, Argument(metavar="KIND", help=_KINDS, show_default=False)],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="A new .npz, .npy, .csv, .edf or .mat. Default: KIND.npz."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="The same seed repeats.")] = 0,
    **flags: Any,
) -> None:
    """Write a test signal, and print its true coupling.

    Example: streampac simulate linear --mi 0.4 --phase 90 --out linear.edf
    """
    from streampac import simulate as simulators

    given = {name: value for name, value in flags.items() if value is not None}
    if kind != "demo":
        simulation = simulators.simulate(kind, seed=seed, **given)
    elif given:
        raise StreampacError(f"The demo signal takes no {listing(given)}. Give only --seed.")
    else:
        simulation = simulators.demo_recording(seed)

    out = out or Path(f"{kind}.npz")
    simulators.write_simulation(simulation, out)
    log.info("Wrote %s at %g Hz. Its true coupling:", out, simulation.fs_hz)
    print(*simulation.describe(), sep="\n")


for _command in (demo, streams, monitor, replay, view, analyze, calibrate, export, simulate):
    app.command()(_command)
