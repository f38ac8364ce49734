import csv
import json
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import numpy as np
import pytest

from streampac.errors import StreampacError
from streampac.offline import batch
from streampac.offline.analysis import Wanted
from streampac.offline.command import analyze_files
from streampac.settings import Settings
from tests.support.processes import free_port, run
from tests.support.signals import channels

OPTIONS = ["--fs", 250, "--no-map"]
SETTINGS = Settings(fs=250, map=False)


@pytest.fixture
def files(recording, tmp_path):
    (tmp_path / "bad.npy").write_text("not an array")
    np.save(tmp_path / "other.npy", channels(1, 7, mi=0))
    return [recording, tmp_path / "bad.npy", tmp_path / "other.npy"]


def check_batch(files, tmp_path, capsys, *options):
    """Each good file's lines are what it gives alone, and the bad one is named."""
    options += ("--summary", tmp_path / "all.csv")
    done = run("analyze", *files, *OPTIONS, "--out", tmp_path / "out.csv", *options)
    expected, summaries = [], []
    for path in files[::2]:
        analyze_files([path], SETTINGS)
        analyze_files([path], SETTINGS, summary=tmp_path / "one.csv")
        summaries += (tmp_path / "one.csv").read_text().splitlines()[1:]
        lines = capsys.readouterr().out.splitlines()
        expected += [{"file": str(path), **json.loads(line)} for line in lines]
    assert [json.loads(line) for line in done.stdout.splitlines()] == expected
    with (tmp_path / "out.csv").open(newline="") as table:
        assert [row["file"] for row in csv.DictReader(table)] == [u["file"] for u in expected]
    assert (tmp_path / "all.csv").read_text().splitlines()[1:] == summaries
    assert len(summaries) == 3
    assert done.returncode == 1
    assert "bad.npy failed" in done.stderr
    assert "1 of 3 files" in done.stderr


def test_one_bad_file_loses_nothing_else(files, tmp_path, capsys):
    check_batch(files, tmp_path, capsys, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "bad.npy could not be analysed" in page
    assert "other.npy</h2>" in page


def test_a_dask_cluster_gives_the_same(files, tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        check_batch(files, tmp_path, capsys, "--scheduler", cluster.scheduler_address)


def test_a_missing_scheduler_is_explained(recording, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(batch, "_CONNECT_S", 0.2)
    for address in (f"tcp://127.0.0.1:{free_port()}", "127.0.0.1"):
        with pytest.raises(StreampacError, match="No Dask scheduler answers"):
            analyze_files([recording], SETTINGS, scheduler=address)


def test_a_file_whose_pool_died_is_tried_alone_and_keeps_its_warnings(recording):
    lost = Future()
    lost.set_exception(BrokenProcessPool())
    settings = Settings(fs=250, map=False, feedback={"target": "theta_gamma"})
    job = batch.Job(recording, "name", settings, Wanted(frozenset({"lines"}), file_in_lines=True))
    result, lines = batch._result(job, lost), []
    batch.unpack(result, lambda _, data: lines.append(data))
    assert b"".join(lines).count(b'{"file":"name",') == 10
    assert "ended before its baseline" in result.warnings[0]


def test_work_keeps_only_a_little_ahead_and_leaves_nothing_behind(recording, monkeypatch):
    started = []

    @contextmanager
    def one_thread(_):
        with ThreadPoolExecutor(1) as pool:
            yield pool, lambda: 1

    monkeypatch.setattr(batch, "_processes", one_thread)
    monkeypatch.setattr(batch, "analyze_file", lambda *_: started.append(1))
    results = batch.analyze_many([recording] * 20, SETTINGS, Wanted(frozenset({"lines"})), None)
    for number, result in enumerate(results, 1):
        assert number <= len(started) <= number + 2
        batch.unpack(result, lambda *_: None)
        assert not result.outputs["lines"].exists()
    assert not result.outputs["lines"].parent.exists()
