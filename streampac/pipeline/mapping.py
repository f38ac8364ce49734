"""Adds maps to a hop's updates, and gathers the evidence map from the same windows."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Protocol

from msgspec.structs import replace

from streampac.coupling.analyzer import Analyzer
from streampac.coupling.spectra import Spectra
from streampac.messages import EvidenceMap, Update
from streampac.pipeline.blocks import spread
from streampac.pipeline.evidence import gatherer, maps
from streampac.pipeline.evidence.gatherer import Findings
from streampac.pipeline.evidence.maps import MapGatherer
from streampac.pipeline.quality.screening import Screened
from streampac.settings import Plan


class Assessed(Protocol):
    """What maps need of a `Hop`."""

    @property
    def screened(self) -> Screened: ...
    @property
    def updates(self) -> Sequence[Update]: ...
    @property
    def spectra(self) -> Mapping[int, tuple[Spectra, int]]: ...
    @property
    def findings(self) -> Findings: ...


class HopMaps:
    """Its methods may run on several threads at once."""

    def __init__(self, plan: Plan, analyzer: Analyzer) -> None:
        self._settings = plan.settings
        self._analyzer = analyzer
        self._maps: MapGatherer | None = None
        if plan.has_newer_fields and plan.slow_hz and plan.settings.profile == "live":
            self._maps = MapGatherer(plan, gatherer.horizon_s(plan))

    def warm_up(self) -> None:
        if self._maps:
            maps.warm_up()

    def complete(
        self, hop: Assessed, rows: Sequence[int] | None, pool: Executor | None
    ) -> list[Update]:
        updates = list(hop.updates)
        if not self._settings.map:
            return updates

        def with_map(row: int) -> Update:
            if row not in hop.spectra:
                return replace(updates[row], mapped=True)
            (spectra, index), holes = hop.spectra[row], hop.screened.holes.get(row)
            if holes is not None and self._settings.profile == "paper":
                return updates[row]
            if self._maps:
                self._maps.add(row, spectra.bins[index], holes, hop.findings)
            pairs = self._analyzer.pairs(spectra, index, hop.screened.usable(row))
            return replace(updates[row], pairs=pairs, mapped=True)

        rows = range(len(updates)) if rows is None else rows
        for row, update in zip(rows, spread(with_map, rows, pool), strict=True):
            updates[row] = update
        return updates

    def evidence_map(self, row: int, label: str, now_s: float) -> EvidenceMap | None:
        return self._maps.map(row, label, now_s) if self._maps else None
