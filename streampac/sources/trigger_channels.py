"""Markers from trigger channels, by one rule for files and live streams."""

import numpy as np

from streampac.sources.channels import role
from streampac.stream import Chunk, Marker, StreamInfo

_MOST_ONSETS_PER_SAMPLE = 0.1
_FEWEST_ONSETS_TO_JUDGE = 100


class TriggerChannels:
    """Turns each change to a code other than 0 into a marker, whose text is that code.

    A trigger channel is one whose label or declared type says so, such as `Status` or `stim`.
    One that changes at more than a tenth of its samples carries a signal, and is given up.

    Attributes
    ----------
    rows : list of int
        The rows that still count as trigger channels.
    """

    def __init__(self, info: StreamInfo) -> None:
        roles = map(role, info.labels, info.types or [""] * len(info.labels))
        self.rows = [row for row, found in enumerate(roles) if found == "trigger"]
        self._last_codes = dict.fromkeys(self.rows, 0.0)
        self._n_onsets = dict.fromkeys(self.rows, 0)
        self._n_samples = 0

    def markers(self, chunk: Chunk) -> list[Marker]:
        """The markers that begin in the next chunk, at its times."""
        return [marker for found in self.markers_by_row(chunk).values() for marker in found]

    def markers_by_row(self, chunk: Chunk) -> dict[int, list[Marker]]:
        """The same for each channel apart."""
        found = {row: self._onsets(row, chunk) for row in list(self.rows)}
        self._n_samples += len(chunk.times_s)
        return found

    def _onsets(self, row: int, chunk: Chunk) -> list[Marker]:
        # A code that is held across missing values has not begun again.
        present = np.flatnonzero(np.isfinite(chunk.samples[row]))
        codes = np.append(self._last_codes[row], np.rint(chunk.samples[row, present]))
        self._last_codes[row] = codes[-1]
        is_onset = (np.diff(codes) != 0) & (codes[1:] != 0)
        markers = []
        for sample, code in zip(present[is_onset], codes[1:][is_onset], strict=True):
            self._n_onsets[row] += 1
            most = _MOST_ONSETS_PER_SAMPLE * (self._n_samples + sample)
            if self._n_onsets[row] > max(_FEWEST_ONSETS_TO_JUDGE, most):
                self.rows.remove(row)
                break
            markers.append(Marker(float(chunk.times_s[sample]), f"{code:.0f}"))
        return markers
