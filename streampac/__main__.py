"""`streampac` and `python -m streampac`. It imports little, so as to be ready for Ctrl-C."""

import _thread
import signal
import sys
import threading
from typing import Any

_INTERRUPTED = 130
_AGAIN_S = 0.01


def main() -> None:
    """An interrupt in the middle of an import can come out as any exception, or as none."""
    asked = False
    report = sys.unraisablehook

    def interrupt(*_: object) -> None:
        nonlocal asked
        asked = True
        raise KeyboardInterrupt

    def interrupt_again(swallowed: Any) -> None:
        if swallowed.exc_type is KeyboardInterrupt:
            threading.Timer(_AGAIN_S, _thread.interrupt_main).start()
        else:
            report(swallowed)

    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        sys.unraisablehook = interrupt_again
        from streampac import cli

        cli.main()
    except (KeyboardInterrupt, Exception):
        if not asked:
            raise
        sys.exit(_INTERRUPTED)


if __name__ == "__main__":
    main()
