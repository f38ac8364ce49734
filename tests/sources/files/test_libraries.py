import subprocess
import sys

import numpy as np
import pytest

from tests.support.recordings import noise, read

NOISY_READER = """
import ctypes, dataclasses, os, sys
from streampac.sources.files import arrays, open_recording

def chatter():
    print("python")
    sys.__stdout__.write("original\\n")
    os.write(1, b"descriptor\\n")
    ctypes.CDLL("ucrtbase" if os.name == "nt" else None).puts(b"buffered")

def noisy(request, read_npy=arrays.read_npy):
    chatter()
    request.resources.callback(chatter)
    contents = read_npy(request)
    (piece,) = contents.pieces
    noisy = dataclasses.replace(piece, read=lambda *span: chatter() or piece.read(*span))
    return dataclasses.replace(contents, pieces=[noisy])

arrays.read_npy = noisy
print("before")
with open_recording(sys.argv[1], fs_hz=250) as recording:
    for chunk in recording.chunks(1000):
        print("ours")
print("after")
"""


@pytest.mark.slow
def test_prints_at_opening_reading_and_closing_go_to_stderr(tmp_path):
    np.save(tmp_path / "a.npy", noise(300))
    command = [sys.executable, "-c", NOISY_READER, tmp_path / "a.npy"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["before", "ours", "after"]
    for word in ("python", "original", "descriptor", "buffered"):
        assert done.stderr.count(word) >= 3


def test_persyst(shared, capfd):
    assert read(shared / "data/exports/persyst/clip.lay").fs_hz == 250
    assert not capfd.readouterr().out
