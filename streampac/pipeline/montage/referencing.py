"""Carrying out a montage on one window."""

from collections.abc import Iterable, Sequence

import numpy as np

from streampac.arrays import Floats
from streampac.messages import Quality
from streampac.pipeline.montage.derivations import AVERAGE, Derivation


class RawWindow:
    """A window before the montage. Rows with a fault stay out of its common average."""

    def __init__(self, samples: Floats, faults: list[Quality], averaged: Sequence[int]) -> None:
        self._samples = samples
        self.faults = faults
        sound = [row for row in averaged if faults[row] == "ok"]
        self._average = np.zeros(samples.shape[1])
        for row in sound:
            self._average += samples[row]
        self._average /= max(1, len(sound))

    def derive(self, derivations: Iterable[Derivation], out: Floats) -> list[Quality]:
        """Write the channels to `out`, and give the fault of each or of its reference."""
        with np.errstate(invalid="ignore", over="ignore"):
            return [self._derive(*each) for each in zip(derivations, out, strict=True)]

    def _derive(self, derivation: Derivation, out: Floats) -> Quality:
        rows = [derivation.row]
        if derivation.minus is None:
            out[:] = self._samples[derivation.row]
        elif derivation.minus == AVERAGE:
            np.subtract(self._samples[derivation.row], self._average, out=out)
        else:
            np.subtract(self._samples[derivation.row], self._samples[derivation.minus], out=out)
            rows.append(derivation.minus)
        if faults := [self.faults[row] for row in rows if self.faults[row] != "ok"]:
            return faults[0]
        # Bridged electrodes are sound one by one, and flat as a pair.
        return "flat" if out[0] == out[-1] and (out == out[0]).all() else "ok"
