"""The scorecards: `streampac analyze` on signals with known answers.

`SCORECARD_SEED=3 python run.py test tests/test_scorecard.py -rP` shows every row for another seed.
The groups that use real recordings skip without ../shared.
"""

import os

import pytest

from tests.scorecards import clean, field, lab

N_CHECKS = {
    clean.detection: 20,
    clean.character: 13,
    clean.silence: 20,
    clean.shape: 13,
    clean.rats: 10,
    lab.interruptions: 16,
    lab.locked_pulses: 2,
    lab.rewards: 7,
    lab.evidence: 11,
    lab.people: 12,
    lab.triggers: 17,
    field.found: 12,
    field.spared: 5,
    field.evoked_wave: 1,
    field.sleep: 4,
    field.stages: 2,
}


@pytest.mark.timeout(900)
@pytest.mark.parametrize("group", N_CHECKS, ids=lambda group: group.__name__)
def test_every_check_holds(group):
    checks = list(group(int(os.environ.get("SCORECARD_SEED", "0"))))
    print(*checks, sep="\n")
    assert [str(check) for check in checks if not check.holds] == []
    assert len(checks) == N_CHECKS[group]
