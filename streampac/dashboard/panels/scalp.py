"""The selected target on a head, where the channels' labels name electrodes."""

from bokeh.models import CustomJS, Plot, TapTool

from streampac.dashboard.view import PageView
from streampac.messages import Evidence, Target, Update
from streampac.plots import head
from streampac.plots.electrodes import places
from streampac.plots.frame import Frame, Text

_SELECT = "link.select({channel: cb_data.source.data.channel[cb_data.source.inspected.indices[0]]})"


def figure() -> Plot:
    plot = head.figure()
    discs = plot.hover.renderers
    plot.add_tools(TapTool(renderers=discs, behavior="inspect", callback=CustomJS(code=_SELECT)))
    return plot


def draw(view: PageView) -> Frame:
    if not places(view.meta.channels):
        return {"#head-panel": Text(tone="off")}
    current = view.monitor.current()
    values = {name: _value(current.get(name), view.target_name) for name in view.meta.channels}
    return {
        **head.draw(values, view.channel.name),
        "#head-panel": Text(),
        "#head-of": Text("evidence" if view.has_evidence else "this window"),
    }


def _value(update: Update | None, target_name: str) -> Evidence | Target | None:
    target = update.targets.get(target_name) if update else None
    return target and (target.evidence or target)
