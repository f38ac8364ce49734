from msgspec.structs import replace

from streampac.messages import INVALID_TARGET, NO_EVIDENCE, Trigger
from streampac.sinks.base import withdrawn
from tests.support.reports import COUPLED, hop


def test_a_withdrawal_keeps_its_fields_and_repeats_no_evidence_or_trigger():
    evidence = replace(NO_EVIDENCE, seconds=30.0, mi=0.4, verdict="coupled")
    targets = {"new": replace(COUPLED, waveform=0.1, evidence=evidence), "old": COUPLED}
    (update,) = hop(0, "a", targets=targets, triggers=(Trigger(t=1, phase_deg=0, sd_deg=9),))
    assert withdrawn(update).triggers == ()
    assert withdrawn(update).targets == {
        "new": replace(INVALID_TARGET, waveform=None, evidence=NO_EVIDENCE),
        "old": INVALID_TARGET,
    }
