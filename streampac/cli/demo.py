"""`streampac demo`."""

from typing import TYPE_CHECKING

from streampac.cli.options import ANALYSIS, DURATION, FEEDBACK, OUTPUTS, SIGNAL, with_settings

if TYPE_CHECKING:
    from streampac.settings import Settings


@with_settings(SIGNAL, ANALYSIS, FEEDBACK, OUTPUTS, DURATION)
def demo(settings: "Settings") -> None:
    """Monitor a simulated recording, with broker and dashboard.

    Example: streampac demo --feedback theta_gamma --baseline 20
    """
    from streampac.service.stopping import until_stopped

    with until_stopped():
        from streampac.demo import run_demo

        run_demo(settings)
