"""One window through the montage and the quality checks."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.messages import Quality
from streampac.pipeline.montage.derivations import Montage
from streampac.pipeline.montage.referencing import RawWindow
from streampac.pipeline.quality.artefacts import ArtefactDetector
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan


@dataclass(frozen=True)
class Screened:
    """Rows are the montage's channels, and then its phase channels."""

    shown: Window
    """The channels as they were recorded, faults and all."""
    signal: Floats
    """What may be analysed. In rows that are `ok`, every hole is bridged by uncoupled signal."""
    qualities: list[Quality]
    holes: dict[int, Bools]
    """The samples that were left out, for each row that has any."""

    def usable(self, row: int) -> float:
        return 1 - float(self.holes[row].mean()) if row in self.holes else 1.0


class Screen:
    """Keeps nothing from one window to the next."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._derivations = [*montage.channels.values(), *montage.phase_channels.values()]
        self._has_artefact = ArtefactDetector(plan.fs_hz)

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).standard_normal((1, self._plan.window_samples))
        find_faults(noise, self._plan.fs_hz)
        self._has_artefact(noise[0])

    def __call__(self, window: Window, pool: Executor | None) -> Screened:
        faults: list[Quality] = ["gap"] * len(window.samples)
        if not window.spans_gap:
            faults = find_faults(window.samples, self._plan.fs_hz)
        signal = np.empty((len(self._derivations), self._plan.window_samples))
        raw = RawWindow(window.samples, faults, self._montage.averaged)
        qualities: list[Quality] = [
            "artefact" if fault == "ok" and self._has_artefact(row) else fault
            for row, fault in zip(signal, raw.derive(self._derivations, signal), strict=True)
        ]
        shown = replace(window, samples=signal[: len(self._montage.channels)])
        return Screened(shown, signal, qualities, {})
