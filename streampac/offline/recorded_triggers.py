"""The triggers of a recorded run, which depended on timing and so are not decided anew."""

from collections import deque
from collections.abc import Sequence

from msgspec.structs import replace

from streampac.messages import Update
from streampac.offline.markers import latest_stimulus_s
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stored.runs import Run
from streampac.stream import Chunk


class RecordedTriggers:
    """Blanks what the monitor blanked, and lists what it listed.

    Under another `[trigger]` table the pipeline lists its own, and the real ones are still blanked.
    """

    def __init__(self, run: Run, settings: Settings) -> None:
        self._stand = bool(run.settings.trigger.target) and settings.trigger == run.settings.trigger
        self._decided = deque(each for each in run.triggers() if each.state == "decided")
        updates = run.updates() if self._stand else ()
        self._listed = deque(
            replace(each, targets={}, pairs=())
            for each in updates
            if each.triggers or each.landings
        )

    def attach(self, pipeline: Pipeline) -> None:
        if self._stand:
            pipeline.detach_triggers()

    def blank_by_hop(self, pipeline: Pipeline) -> None:
        """Before each window is cut, while hop numbers mean what they did live."""
        while self._decided and self._decided[0].seq <= pipeline.next_seq:
            pipeline.blank(self._decided.popleft().t)

    def blank_by_time(self, chunk: Chunk, pipeline: Pipeline) -> None:
        """Otherwise, before each chunk."""
        due_s = latest_stimulus_s(chunk, pipeline.plan.settings)
        while self._decided and self._decided[0].t <= due_s:
            pipeline.blank(self._decided.popleft().t)

    def list_in(self, updates: Sequence[Update], *, by_hop: bool) -> list[Update]:
        """One hop's updates. If the triggers' channel is not among them, the first takes them."""
        updates, now = list(updates), updates[0]
        channels = [update.channel for update in updates]
        while self._listed and (
            self._listed[0].seq <= now.seq if by_hop else self._listed[0].t <= now.t
        ):
            then = self._listed.popleft()
            row = channels.index(then.channel) if then.channel in channels else 0
            updates[row] = replace(
                updates[row],
                triggers=updates[row].triggers + then.triggers,
                landings=updates[row].landings + then.landings,
            )
        return updates
