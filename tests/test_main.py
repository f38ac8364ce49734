"""How the process ends when it is interrupted early, or runs out of memory."""

import subprocess
import sys

import pytest

from tests.support.processes import run

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]

INTERRUPTED = """
import runpy, signal, sys, time

def plainly():
    signal.raise_signal(signal.SIGINT)

def disguised():
    try:
        plainly()
    except KeyboardInterrupt:
        raise ImportError("initialization failed")

def swallowed():
    type("Doomed", (), {{"__del__": lambda _: plainly()}})()
    for _ in range(3000):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, names: event == "import" and names[0] == "{module}" and {how}())
runpy.run_module("streampac", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("module", "how"), [("typer", "plainly"), ("typer", "swallowed"), ("pydantic", "disguised")]
)
def test_ctrl_c_during_the_imports(module, how):
    script = INTERRUPTED.format(module=module, how=how)
    command = [sys.executable, "-c", script, "analyze", "none.edf"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=25)
    assert (done.returncode, done.stderr.strip()) == (130, "")


def test_a_window_that_does_not_fit_into_memory():
    import resource

    done = run(
        *("demo", "--fs", 10_000, "--window", 3600, "--mqtt", "off", "--dashboard", "off"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3_000_000 * 1024,) * 2),
        timeout=120,
    )
    assert done.returncode == 1
    assert "not enough memory" in done.stderr
    assert "--window" in done.stderr
