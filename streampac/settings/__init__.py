"""What the user can choose, and what those choices come to at a given sampling rate."""

from streampac.settings.fields import Band
from streampac.settings.load import load_settings, make_settings
from streampac.settings.model import (
    ConditionSettings,
    FeedbackSettings,
    Measure,
    Settings,
    TargetSettings,
)
from streampac.settings.plan import Plan, make_plan

__all__ = [
    "Band",
    "ConditionSettings",
    "FeedbackSettings",
    "Measure",
    "Plan",
    "Settings",
    "TargetSettings",
    "load_settings",
    "make_plan",
    "make_settings",
]
