"""Finds mistakes in the settings as early as they can show, so that nobody waits in vain."""

import errno
import logging
import socket

from streampac import limits
from streampac.errors import StreampacError
from streampac.mqtt.broker import cannot_listen
from streampac.settings import Plan, Settings, make_plan
from streampac.sources.channels import TriggerChannels
from streampac.stream import StreamInfo
from streampac.topics import parse_broker

log = logging.getLogger(__name__)

_USUAL_RATE_HZ = 1000.0


def trial_plan(settings: Settings) -> Plan:
    """The settings at a rate that carries all their frequencies, unless `fs` says otherwise."""
    fast_hz = [*(settings.fast or ()), *(each.fast.high_hz for each in settings.targets.values())]
    ample_hz = min(max(_USUAL_RATE_HZ, 4 * max(fast_hz, default=0)), limits.MAX_RATE_HZ)
    return make_plan(settings, settings.fs or ample_hz)


def check_markers(settings: Settings, source: StreamInfo) -> None:
    """Warn of settings that wait for markers, if none can come."""
    if settings.markers or TriggerChannels(source).rows:
        return
    remedy = "The stream has no trigger channel, so name a marker stream with --markers."
    if settings.blank.markers:
        log.warning(
            "[blank] names markers, but none will come, so their stimuli stay in the signal. %s",
            remedy,
        )
    if settings.trigger.marker:
        log.warning(
            "[trigger] names a marker, but none will come, so the rig's delay is not measured. %s",
            remedy,
        )


def check_addresses(settings: Settings) -> None:
    """For when the outputs cannot open yet, because they are named after the stream."""
    if settings.mqtt.lower() == "embedded":
        _check_port(settings.bind, settings.mqtt_port, "--mqtt-port")
    elif settings.mqtt.lower() != "off":
        parse_broker(settings.mqtt)
    if settings.dashboard != "off":
        _check_port(settings.bind, settings.dashboard, "--dashboard")


def _check_port(address: str, port: int, flag: str) -> None:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        socket.create_server((address, port), family=family).close()
    except (OSError, TypeError) as error:
        if flag == "--mqtt-port" and getattr(error, "errno", None) == errno.EADDRINUSE:
            raise cannot_listen(address, port, error) from None
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StreampacError(
            f"Cannot listen on {address}, port {port}: {reason}. "
            f"Choose another port with {flag}, or check --bind."
        ) from None
