"""The commands that read or write files."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streampac.cli.options import ANALYSIS, DURATION, FEEDBACK, FILE, SIGNAL, STREAM, with_settings
from streampac.errors import StreampacError, listing

if TYPE_CHECKING:
    from streampac.settings import Settings

_SEARCH_FLAGS = (
    "preset",
    "reference",
    "stimulation_rate",
    "window",
    "slow",
    "fast",
    "slow_bandwidth",
    "mains",
)
_SEARCH = [flag for flag in ANALYSIS if flag.name in _SEARCH_FLAGS]

log = logging.getLogger(__name__)

_KINDS = (
    "Coupled: linear, biphasic, sigmoid, one-band, two-bands, van-der-pol, neural-mass. "
    "Not coupled: non-sinusoidal, sawtooth, sharp-edge, spike-train, noise. "
    "Or demo, the recording that streampac demo plays."
)


@with_settings(FILE, SIGNAL, ANALYSIS, FEEDBACK)
def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE", help="Recordings, or folders that --record made.", readable=False
        ),
    ],
    settings: "Settings",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the targets as a tidy table.")
    ] = None,
    summary: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the evidence of each file and condition."),
    ] = None,
    trigger_table: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write each trigger and its landing.")
    ] = None,
    maps: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Write the comodulograms as arrays.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the files over a Dask cluster.")
    ] = None,
) -> None:
    """Analyse recordings, printing one JSON update per line.

    Example: streampac analyze rat.edf --target hg=7-9x60-100 --report rat.html
    """
    from streampac.offline.command import analyze_files

    analyze_files(
        files,
        settings,
        out=out,
        summary=summary,
        trigger_table=trigger_table,
        maps=maps,
        report=report,
        scheduler=scheduler,
    )


@with_settings(STREAM, FILE, SIGNAL, _SEARCH, DURATION)
def calibrate(
    settings: "Settings",
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A recorded baseline; or use --stream.", readable=False
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE.toml", help="The settings file to write.")
    ] = Path("calibration.toml"),
) -> None:
    """Find a baseline's coupling, and write it as a settings file.

    Without --preset, --slow and --fast it searches 2-30 x 30-200 Hz, and 0.3-2 x 8-20 Hz.

    Without --duration it takes all of a file, or 60 s of a stream.

    Example: streampac calibrate --stream EEG --duration 120 --out subject.toml
    """
    from streampac.offline.calibration import command

    command.calibrate(file, settings, out)


def export(
    folder: Annotated[
        Path, typer.Argument(metavar="RUN", help="A folder that --record made.", readable=False)
    ],
    bids: Annotated[Path, typer.Option(metavar="DIR", help="A BIDS dataset, new or existing.")],
    subject: Annotated[str, typer.Option(metavar="LABEL", help="Who was recorded.")] = "01",
    session: Annotated[str | None, typer.Option(metavar="LABEL", help="Their session.")] = None,
    task: Annotated[str, typer.Option(metavar="LABEL", help="What they did.")] = "pac",
    run: Annotated[int, typer.Option(metavar="N", min=0, help="The run's number in BIDS.")] = 1,
    datatype: Annotated[str, typer.Option(metavar="eeg|ieeg", help="ieeg is for LFP too.")] = "eeg",
    unit: Annotated[
        str | None,
        typer.Option(metavar="uV|mV|V", help="What the source sent, if it did not say so rightly."),
    ] = None,
    mains: Annotated[
        str | None, typer.Option(metavar="50|60", help="In Hz, if the run does not show it.")
    ] = None,
) -> None:
    """Write a recorded run as BIDS, with its markers, rewards and triggers as events.

    Example: streampac export runs/s01 --bids study --subject 01 --task training
    """
    from streampac.offline.bids import Entities, export_bids

    export_bids(folder, bids, Entities(subject, session, task, run, datatype), unit, mains)


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def simulate(
    kind: Annotated[str, typer.Argument(metavar="KIND", help=_KINDS, show_default=False)],
    out: Annotated[
        Path | None,
        _option("--out", "FILE", "A new .npz, .npy, .csv, .edf or .mat. Default: KIND.npz."),
    ] = None,
    duration_s: Annotated[float | None, _option("--duration", "S", "Default: 10.")] = None,
    fs_hz: Annotated[float | None, _option("--fs", "HZ", "Sampling rate. Default: 1000.")] = None,
    snr: Annotated[
        float | None, _option("--snr", "X", "Signal to pink noise, in deviations. Default: 3.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed repeats.")] = 0,
    n_channels: Annotated[
        int | None, _option("--n-channels", "N", "Independent channels. Default: 1.")
    ] = None,
    slow_hz: Annotated[str | None, _option("--slow", "HZ", "A tone, 7, or a band, 6-7.")] = None,
    fast_hz: Annotated[str | None, _option("--fast", "HZ", "A tone or a band.")] = None,
    mi: Annotated[float | None, _option("--mi", "X", "Modulation index.")] = None,
    phase_deg: Annotated[
        float | None, _option("--phase", "DEG", "Preferred phase: 0 at the peak, 90 falling.")
    ] = None,
    delay_s: Annotated[float | None, _option("--delay", "S", "Delay of the modulation.")] = None,
    bursts: Annotated[
        str | None, _option("--bursts", "WHERE", "For neural-mass: peak, trough or flanks.")
    ] = None,
) -> None:
    """Write a test signal, and print its true coupling.

    Example: streampac simulate linear --mi 0.4 --phase 90 --out linear.edf
    """
    from streampac import simulate as simulators

    flags: dict[str, Any] = {
        "duration_s": duration_s,
        "fs_hz": fs_hz,
        "snr": snr,
        "n_channels": n_channels,
        "slow_hz": slow_hz,
        "fast_hz": fast_hz,
        "mi": mi,
        "phase_deg": phase_deg,
        "delay_s": delay_s,
        "bursts": bursts,
    }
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
