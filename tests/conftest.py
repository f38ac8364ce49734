"""Keeps all traffic on this machine, makes property tests repeatable, and forbids skips in CI."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["LSLAPICFG"] = str(Path(__file__).with_name("loopback.cfg"))

settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("quick")

SLOW_FILES = {"test_batch", "test_calibrate", "test_scorecard"}


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the recordings in ../shared")
    return folder


def pytest_collection_modifyitems(items):
    for item in items:
        in_slow_file = item.path.parent.name == "end_to_end" or item.path.stem in SLOW_FILES
        if in_slow_file or "browser" in item.fixturenames:
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"Nothing may skip in CI: {report.longrepr}"
    return report
