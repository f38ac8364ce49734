import json
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

from streampac import StreampacError
from tests.support.commands import command, printed_updates, read_table
from tests.support.processes import free_port, run
from tests.support.signals import channels

OPTIONS = ["--fs", 250, "--no-map"]
SETTINGS = {"fs": 250, "map": False}


@pytest.fixture
def files(recording, tmp_path):
    (tmp_path / "bad.npy").write_text("not an array")
    np.save(tmp_path / "other.npy", channels(1, 7, mi=0))
    return [recording, tmp_path / "bad.npy", tmp_path / "other.npy"]


def check_batch(files, tmp_path, *options):
    """Each good file's lines are what it gives alone, and the bad one is named."""
    options += ("--summary", tmp_path / "all.csv")
    done = run("analyze", *files, *OPTIONS, "--out", tmp_path / "out.csv", *options)
    expected, summaries = [], []
    for path in files[::2]:
        command("analyze", path, summary=tmp_path / "one.csv", **SETTINGS)
        summaries += (tmp_path / "one.csv").read_text().splitlines()[1:]
        expected += [{"file": str(path), **update} for update in printed_updates(path, **SETTINGS)]
    assert [json.loads(line) for line in done.stdout.splitlines()] == expected
    assert [row["file"] for row in read_table(tmp_path / "out.csv")] == [
        u["file"] for u in expected
    ]
    assert (tmp_path / "all.csv").read_text().splitlines()[1:] == summaries
    assert len(summaries) == 3
    assert done.returncode == 1
    assert "bad.npy failed" in done.stderr
    assert "1 of 3 files" in done.stderr


def test_one_bad_file_loses_nothing_else(files, tmp_path):
    check_batch(files, tmp_path, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "bad.npy could not be analysed" in page
    assert "other.npy</h2>" in page


def test_a_dask_cluster_gives_the_same(files, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        check_batch(files, tmp_path, "--scheduler", cluster.scheduler_address)


def test_a_missing_scheduler_is_explained(recording, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("streampac.offline.command._CONNECT_S", 0.2)
    for address in (f"tcp://127.0.0.1:{free_port()}", "127.0.0.1"):
        with pytest.raises(StreampacError, match="No Dask scheduler answers"):
            command("analyze", recording, scheduler=address, **SETTINGS)


def run_here(job):
    """In place of a worker process."""
    future = Future()
    future.set_result(job())
    return future


def test_a_file_whose_pool_died_is_tried_alone_and_keeps_its_warnings(
    recording, monkeypatch, caplog
):
    pools = []

    def submit(pool, job):
        pools.append(pool)
        if pool is pools[0]:
            raise BrokenProcessPool
        return run_here(job)

    monkeypatch.setattr(ProcessPoolExecutor, "submit", submit)
    updates = printed_updates(recording, recording, feedback="theta_gamma", **SETTINGS)
    assert [update["file"] for update in updates] == [str(recording)] * 20
    assert caplog.text.count(f"{recording}: The recording ended before its baseline") == 2


def test_work_keeps_only_a_little_ahead_and_leaves_nothing_behind(recording, tmp_path, monkeypatch):
    n_waiting = []

    def submit(_, job):
        n_waiting.append(len(list(tmp_path.glob("streampac-*/*"))))
        return run_here(job)

    monkeypatch.setattr(ProcessPoolExecutor, "submit", submit)
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command("analyze", *[recording] * 6, **SETTINGS)
    assert n_waiting == [0, 1, 2, 2, 2, 2]
    assert list(tmp_path.iterdir()) == [recording]
