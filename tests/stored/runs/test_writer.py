import subprocess
import sys

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_does_not_fit_leaves_no_half_line(tmp_path):
    script = f"""
import contextlib, resource
from pathlib import Path
from streampac.stored.runs.writer import RunWriter
from streampac.settings import Settings
writer = RunWriter(Path({str(tmp_path)!r}), Settings())
resource.setrlimit(resource.RLIMIT_FSIZE, (12, 12))
for line in (b"first\\n", b"far too long\\n", b"last\\n"):
    with contextlib.suppress(OSError):
        writer.append("lines", line)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "lines").read_text() == "first\nlast\n"
