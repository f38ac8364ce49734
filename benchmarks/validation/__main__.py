"""Rebuilds the tables and figures of docs/validation.md and this folder's README."""

import argparse
import logging

from benchmarks.pages import fill
from benchmarks.validation import ablation, cohort, evidence, faults, people, recordings, synthetic

PARTS = {
    part.__name__: part
    for part in (
        synthetic.experiments,
        synthetic.spurious,
        synthetic.hits,
        recordings.rats,
        recordings.sensitivity,
        recordings.paper_figure,
        faults.faults,
        cohort.cohort,
        ablation.ablation,
        people.people,
        people.evidence_maps,
        evidence.coverage,
        evidence.impostors,
        synthetic.limits,
        recordings.scalp,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if not set(names) <= set(PARTS):
        parser.error(f"choose from {', '.join(PARTS)}")
    logging.getLogger("streampac").setLevel(logging.ERROR)
    for name in names:
        fill(name, PARTS[name]())


if __name__ == "__main__":
    main()
