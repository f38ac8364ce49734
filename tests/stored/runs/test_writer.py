import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streampac import build_pipeline
from streampac.settings import Settings
from streampac.sinks.recorder import RunWriter
from streampac.stored import runs
from streampac.stream import StreamInfo


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_does_not_fit_leaves_no_half_line(tmp_path):
    script = f"""
import contextlib, resource
from pathlib import Path
from streampac.sinks.recorder import RunWriter
from streampac.settings import Settings
writer = RunWriter(Path({str(tmp_path)!r}), Settings())
resource.setrlimit(resource.RLIMIT_FSIZE, (12, 12))
for line in (b"first\\n", b"far too long\\n", b"last\\n"):
    with contextlib.suppress(OSError):
        writer.append("lines", line)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "lines").read_text() == "first\nlast\n"


def test_a_sham_run_is_read_once_unless_it_changes(tmp_path, monkeypatch):
    earlier = shutil.copytree(Path(__file__).with_name("version_1"), tmp_path / "earlier")
    reads, read_lines = [], runs._read_lines
    monkeypatch.setattr(runs, "_read_lines", lambda *args: reads.append(args) or read_lines(*args))
    settings = Settings(map=False, feedback={"target": "theta_gamma", "sham": earlier})
    build_pipeline.check_files(settings)
    RunWriter(tmp_path / "run", settings)
    build_pipeline.make_pipeline(settings, StreamInfo("s", 250, ("a",)))
    assert [file.name for file, _ in reads].count("updates.jsonl") == 1
    updates = earlier / "updates.jsonl"
    updates.write_bytes(updates.read_bytes().splitlines(keepends=True)[0])
    assert len(runs.load_sham(earlier, 0.25)) == 1
