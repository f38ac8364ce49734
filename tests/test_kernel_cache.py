"""The kernels' cache, in separate processes, in a small package of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streampac

CALLER = """from streampac.callee import number
from streampac.kernels import kernel
@kernel
def call():
    return number()
"""
CALLEE = """from streampac.constant import NUMBER
from streampac.kernels import kernel
@kernel
def number():
    return NUMBER
"""
CALL = "from streampac.caller import call; print(call(), len(call.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "streampac"
    folder.mkdir()
    shutil.copy(Path(streampac.__file__).with_name("kernels.py"), folder)
    files = {"__init__": "", "caller": CALLER, "callee": CALLEE, "constant": "NUMBER = 1"}
    for name, text in files.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(package, before=""):
    """What the kernel returns, and whether it came from the cache."""
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    call = [sys.executable, "-B", "-c", before + CALL]
    done = subprocess.run(call, cwd=package.parent, env=env, capture_output=True, text=True)
    assert not done.stderr
    return tuple(map(int, done.stdout.split()))


def test_a_change_in_another_file_is_seen(package):
    assert run(package) == (1, False)
    (package / "constant.py").write_text("NUMBER = 2")
    assert run(package) == (2, False)


def test_damaged_files_cost_one_compilation(package):
    run(package)
    for file in package.rglob("caller*.nbi"):
        file.write_bytes(b"")
    for file in package.rglob("callee*.nbc"):
        code = file.read_bytes()
        file.write_bytes(code[:500] + bytes(1000) + code[1500:])
    assert [run(package), run(package)] == [(1, False), (1, True)]


def test_a_full_disk_costs_only_the_cache(package):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert run(package, full) == (1, False)
