"""What the user can choose, and what those choices come to at a given sampling rate."""

from streampac.settings.bands import Band
from streampac.settings.feedback import FeedbackSettings
from streampac.settings.model import ConditionSettings, Measure, Settings, TargetSettings
from streampac.settings.plan import Plan, make_plan

__all__ = [
    "Band",
    "ConditionSettings",
    "FeedbackSettings",
    "Measure",
    "Plan",
    "Settings",
    "TargetSettings",
    "make_plan",
]
