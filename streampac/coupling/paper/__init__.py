"""The `paper` profile: NARX-PAC as Gunawardena and He published it (arXiv:2603.08866)."""

from streampac.coupling.paper.model import PairModel
from streampac.coupling.paper.pairs import PaperMap, fit_pair

__all__ = ["PairModel", "PaperMap", "fit_pair"]
