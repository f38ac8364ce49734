"""Colours and marks. The hues are Okabe and Ito's, which colour-blind readers can tell apart."""

from bokeh.palettes import viridis

from streampac.messages import Verdict

BACKGROUND = "#0c1016"
PANEL = "#151b24"
RULE = "#283140"
INK = "#e9eef5"
MUTED = "#98a5b8"
CLEAR = "#00000000"

SLOW = "#56b4e9"
FAST = "#e8c95a"
REWARD = "#f0d75c"
TRIGGER = "#b39dff"
WARNING = "#e69f00"
ALARM = "#c8401a"

VERDICTS: dict[Verdict, str] = {
    "coupled": "#1fc79a",
    "none": "#76839a",
    "harmonic": WARNING,
    "intermodulation": "#dd8ab8",
    "invalid": ALARM,
}
REJECTION_MARKS: dict[Verdict, str] = {
    "harmonic": "triangle",
    "intermodulation": "diamond",
    "none": "circle",
}
"""Bokeh's names of the shapes that say why a pair was rejected, where colour alone might not."""

MI_PALETTE = viridis(64)[8:]
"""Without its darkest end, which would pass for an empty cell."""
DISCRIMINATOR_PALETTE = ("#0072b2", REWARD)


def css_variables() -> str:
    """The colours as declarations for a style sheet's `:root`."""
    named = {
        "background": BACKGROUND,
        "panel": PANEL,
        "rule": RULE,
        "ink": INK,
        "muted": MUTED,
        "slow": SLOW,
        "fast": FAST,
        "reward": REWARD,
        "trigger": TRIGGER,
        "warning": WARNING,
        "alarm": ALARM,
    }
    return " ".join(f"--{name}: {colour};" for name, colour in [*named.items(), *VERDICTS.items()])
