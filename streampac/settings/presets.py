"""The usual bands and times of each paradigm."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

PresetName: TypeAlias = Literal["theta-gamma", "sleep", "anaesthesia", "parkinson"]


class Preset(NamedTuple):
    """Written as in a settings file. The plan fits the grid and the target to the rate."""

    values: Mapping[str, float]
    """The settings that do not depend on the rate."""
    slow: str
    fast: str
    target_name: str
    target: Mapping[str, object]


DEFAULT: PresetName = "theta-gamma"
PRESETS: dict[PresetName, Preset] = {
    "theta-gamma": Preset(
        values={"window": 5, "horizon": 60, "slow_bandwidth": 2},
        slow="4:12:1",
        fast="30:100:1",
        target_name="theta_gamma",
        target={"slow": "4-9", "fast": "35-90"},
    ),
    "sleep": Preset(
        values={"window": 20, "horizon": 300, "slow_bandwidth": 0.2},
        slow="0.4:2:0.2",
        fast="8:20:0.5",
        target_name="slow_spindle",
        target={"slow": "0.4-1.5", "fast": "11-16"},
    ),
    "anaesthesia": Preset(
        values={"window": 30, "horizon": 120, "slow_bandwidth": 0.2},
        slow="0.3:1.5:0.2",
        fast="6:20:0.5",
        target_name="slow_alpha",
        target={"slow": "0.3-1", "fast": "8-14"},
    ),
    # The marker is largely the beta wave's sharp shape, so that is neither rejected nor
    # taken for muscle.
    "parkinson": Preset(
        values={"window": 5, "horizon": 60, "slow_bandwidth": 4, "artefact_scale": 2},
        slow="12:30:2",
        fast="50:200:5",
        target_name="beta_gamma",
        target={"slow": "13-30", "fast": "50-200", "reject": False},
    ),
}
