"""A pipeline with the files that its feedback names: baselines, and a sham run."""

import logging

from streampac.errors import listing
from streampac.messages import Feedback
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stored.baselines import Baseline, check_can_save, load_baseline, save_baseline
from streampac.stored.runs import load_sham
from streampac.stream import StreamInfo
from streampac.text import printable

log = logging.getLogger(__name__)


def check_files(settings: Settings) -> tuple[Baseline | None, list[Feedback] | None]:
    """Read the feedback's baseline and sham run, and make sure that a new baseline can be saved.

    A monitor calls this before there is a source, so that no participant waits for a refusal.
    """
    feedback = settings.feedback
    if not feedback.target:
        return None, None
    if feedback.save_baseline:
        check_can_save(feedback.save_baseline)
    baseline = load_baseline(feedback.load_baseline) if feedback.load_baseline else None
    return baseline, load_sham(feedback.sham, settings.hop) if feedback.sham else None


def make_pipeline(
    settings: Settings,
    info: StreamInfo,
    total_samples: int | None = None,
    *,
    triggers: bool = True,
    evidence_maps: bool = False,
) -> Pipeline:
    """A `Pipeline` with its files, after saying which channels and settings it will not use."""
    if info.auxiliary and not (settings.channels or settings.bipolar):
        left_out = (printable(label) for label in info.labels if label in info.auxiliary)
        log.info("Not analysed unless --channels names them: %s.", listing(left_out))
    _warn_of_idle_tables(settings)
    baseline, sham = check_files(settings)
    return Pipeline(
        settings,
        info,
        total_samples=total_samples,
        triggers=triggers,
        evidence_maps=evidence_maps,
        baseline=baseline,
        sham=sham,
    )


def _warn_of_idle_tables(settings: Settings) -> None:
    """A recorded run has every key set, `target` too. Of those, only changed ones were chosen."""
    for name in ("feedback", "trigger"):
        table = getattr(settings, name)
        given, default = table.model_fields_set, type(table)()
        chosen = [
            key
            for key, value in table
            if value != getattr(default, key) or (key in given and "target" not in given)
        ]
        if chosen and not table.target:
            log.warning(
                "Without a target, %s under [%s] has no effect. Add --%s TARGET.",
                listing(chosen),
                name,
                name,
            )


def save_new_baseline(pipeline: Pipeline) -> None:
    """Save the baseline that was completed since the last call, if the settings ask for that."""
    path = pipeline.plan.settings.feedback.save_baseline
    if path and (baseline := pipeline.take_new_baseline()):
        save_baseline(path, baseline)
