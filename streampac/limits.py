"""The largest inputs that are accepted. Larger ones are refused before anything is allocated."""

from streampac.errors import StreampacError

MAX_CHANNELS = 2048
MAX_RATE_HZ = 100_000.0
MIN_WINDOW_S = 1.0
MAX_WINDOW_S = 3600.0
MIN_HOP_S = 0.01
MAX_GRID_AXIS = 1000
MAX_GRID_PAIRS = 20_000
MAX_TARGETS = 64
MAX_CONDITIONS = 64
MAX_INHIBIT_BANDS = 16
MAX_HORIZON_S = 1_000_000.0
MAX_BLANK_S = 60.0
MAX_INPUT_LATENCY_S = 2.0
MAX_MARKER_STREAMS = 16
MAX_SURROGATES = 10_000
MAX_WINDOW_SAMPLES = 150_000_000
"""Over all channels: 1.2 GB as 64-bit floats."""
MAX_NUMBER = 1e12
"""Of any setting that has no limit of its own. As a time, it still counts in hops."""


def check_size(n_channels: int, fs_hz: float, window_s: float) -> None:
    """Refuse a source, or a window of it, that is past a limit."""
    if n_channels > MAX_CHANNELS:
        raise StreampacError(
            f"{n_channels} channels are more than the limit of {MAX_CHANNELS}. "
            "Choose some with --channels."
        )
    if not 0 < fs_hz <= MAX_RATE_HZ:
        raise StreampacError(
            f"A rate of {fs_hz:g} Hz is outside the limits of 0 to {MAX_RATE_HZ:g} Hz. "
            "Give the true rate with --fs, or downsample."
        )
    if not MIN_WINDOW_S <= window_s <= MAX_WINDOW_S:
        raise StreampacError(
            f"A window of {window_s:g} s is outside the limits of {MIN_WINDOW_S:g} to "
            f"{MAX_WINDOW_S:g} s. Choose another --window."
        )
    if n_channels * fs_hz * window_s > MAX_WINDOW_SAMPLES:
        raise StreampacError(
            f"{window_s:g} s of {n_channels} channels at {fs_hz:g} Hz is more than the limit of "
            f"{MAX_WINDOW_SAMPLES:,} samples a window. Shorten --window or choose fewer --channels."
        )
