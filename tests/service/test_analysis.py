from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from time import perf_counter
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from streampac.pipeline.pipeline import Pipeline
from streampac.service.analysis import Analysis, MapScheduler
from streampac.service.inbox import Arrival, Connection, Freshness, Inbox
from streampac.service.receiver import check_markers
from streampac.settings import Settings
from streampac.stream import Marker, StreamInfo
from streampac.timebase.sample_times import Timebase
from tests.support.signals import chunk_of, coupled_signal


def test_markers_reach_the_pipeline_and_the_outputs_before_the_hop_they_precede(monkeypatch):
    order, inbox, relay = [], Inbox(), Mock()
    monkeypatch.setattr("gc.freeze", Mock())
    monkeypatch.setattr(Pipeline, "mark", lambda _, marker: order.append(f"mark {marker.text}"))
    relay.marked = lambda marker: order.append(f"event {marker.text}")

    def connected(*_):
        chunk = chunk_of(coupled_signal(1, 250, 2))
        inbox.put(Arrival(chunk, perf_counter(), True, Freshness(0.0, False, None, None)))
        inbox.put(Marker(1.9, "queued"))

    def targets(*_):
        order.append("hop")
        inbox.put(Marker(2.1, "last"))
        inbox.close()

    relay.connected, relay.targets = connected, targets
    inbox.put(Marker(0.5, "early"))
    inbox.put(Connection(StreamInfo("s", 250.0, ("a",)), "", Timebase(250.0), Future()))
    Analysis(Settings(window=2, map=False), inbox, relay).run()
    assert order == [
        *("event early", "mark early", "mark queued", "event queued"),
        *("hop", "mark last", "event last"),
    ]


def test_several_windows_in_one_piece_are_no_overload(monkeypatch):
    inbox, relay = Inbox(), Mock()
    monkeypatch.setattr("gc.freeze", Mock())
    chunk, freshness = chunk_of(coupled_signal(1, 250, 2.5)), Freshness(0.0, False, None, None)
    relay.connected = lambda *_: inbox.put(Arrival(chunk, perf_counter() + 60, True, freshness))
    relay.targets = lambda *_: inbox.close()
    inbox.put(Connection(StreamInfo("s", 250.0, ("a",)), "", Timebase(250.0), Future()))
    Analysis(Settings(window=2, map=False), inbox, relay).run()
    relay.skipped.assert_called_once_with(2, overloaded=False)


def test_markers_do_not_wait_for_a_map():
    looked = Event()
    pipeline = SimpleNamespace(complete=lambda *_: [looked.wait(30)])
    with ThreadPoolExecutor(1) as pool:
        hop, ends_s = SimpleNamespace(updates=[None]), perf_counter() + 60
        assert MapScheduler(pool, 1).complete(pipeline, hop, lambda _: ends_s, looked.set) == [True]


@pytest.mark.parametrize(("n_channels", "n_mapped"), [(9, 9), (12, 7)])
def test_maps_get_the_end_of_a_hop_only_if_that_completes_them(monkeypatch, n_channels, n_mapped):
    """On a clock that only the maps move, each by 0.105 of the hop."""
    inbox, relay, clock = Inbox(), Mock(), SimpleNamespace(now_s=0.0)

    def complete(_, hop, rows):
        clock.now_s += 0.105 * len(rows)
        return [replace(update, mapped=True) for update in hop.updates]

    monkeypatch.setattr("gc.freeze", Mock())
    monkeypatch.setattr("streampac.service.process.n_threads", lambda: 1)
    monkeypatch.setattr("streampac.service.analysis.time", Mock(perf_counter=lambda: clock.now_s))
    monkeypatch.setattr(Pipeline, "complete", complete)
    chunk, freshness = chunk_of(coupled_signal(n_channels, 250, 2)), Freshness(0, False, None, None)
    relay.connected = lambda *_: inbox.put(Arrival(chunk, 0.0, True, freshness))
    relay.updates.side_effect = lambda *_: inbox.close()
    info = StreamInfo("s", 250.0, tuple(f"site{n}" for n in range(n_channels)))
    inbox.put(Connection(info, "", Timebase(250.0), Future()))
    Analysis(Settings(window=2, hop=1), inbox, relay).run()
    assert sum(update.mapped for update in relay.updates.call_args.args[0]) == n_mapped


def test_blanking_without_a_marker_stream_is_pointed_out(caplog):
    blank = {"markers": ["1"], "span": [0, 0.02]}
    plain, with_line = StreamInfo("s", 250.0, ("a",)), StreamInfo("s", 250.0, ("a", "Trigger"))
    check_markers(Settings(blank=blank, markers="cues"), plain)
    check_markers(Settings(blank=blank), with_line)
    assert not caplog.text
    check_markers(Settings(blank=blank), plain)
    assert "--markers" in caplog.text
