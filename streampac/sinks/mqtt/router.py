"""What the embedded broker knows: its clients' sessions, and the retained messages.

amqtt's own broker is not used. It neither ends a connection whose id is taken over nor enforces
keep-alive, and it queues without bound: of 28 MB sent to a subscriber that had stopped reading,
it held 26 MB. Here a batch is one write to each subscriber, at QoS 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from streampac.sinks.mqtt.link import NEVER_DROP, TARGET_PATIENCE_S, Control, Publication
from streampac.sinks.mqtt.peer import Peer

MAX_ABSENT_SESSIONS = 1000


class Will(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


@dataclass
class Session:
    """One that is `persistent` outlasts its connection, though nothing is queued for it."""

    client_id: str
    peer: Peer
    persistent: bool
    will: Will | None
    filters: frozenset[str] = frozenset()
    unreleased: set[int] = field(default_factory=set)
    """The ids of messages taken at QoS 2, which the client may yet send again."""


class Router:
    """Where the standard leaves a choice, it does as mosquitto does."""

    def __init__(self, control: Control | None) -> None:
        self._control = control
        self._present: dict[str, Session] = {}
        self._absent: dict[str, Session] = {}
        self._retained: dict[str, bytes] = {}

    def join(self, session: Session) -> bool:
        """Ends any other connection under this id. Returns whether a session is resumed."""
        if old := self._present.get(session.client_id):
            if old.persistent and session.persistent:
                old.will = None
            old.peer.abort()
            self.leave(old)
        self._present[session.client_id] = session
        earlier = self._absent.pop(session.client_id, None)
        if earlier and session.persistent:
            session.filters, session.unreleased = earlier.filters, earlier.unreleased
            return True
        return False

    def leave(self, session: Session) -> None:
        if self._present.get(session.client_id) is not session:
            return
        del self._present[session.client_id]
        if session.persistent:
            self._absent[session.client_id] = session
            if len(self._absent) > MAX_ABSENT_SESSIONS:
                del self._absent[next(iter(self._absent))]
        if session.will:
            self.take(*session.will, patience_s=NEVER_DROP)

    def subscribe(self, session: Session, topic_filter: str) -> None:
        session.filters |= {topic_filter}
        session.peer.offer(list(self._retained.items()), {topic_filter}, NEVER_DROP, retained=True)

    def take(
        self, topic: str, payload: bytes, retained: bool, patience_s: float = TARGET_PATIENCE_S
    ) -> None:
        """What a client publishes."""
        if retained:
            self.retain(topic, payload)
        else:
            self.deliver([(topic, payload)], patience_s)
        if self._control and topic == self._control.topic:
            self._control.receive(payload, retained)

    def is_wanted(self, topic: str) -> bool:
        return any(each.peer.wants(each.filters)(topic) for each in self._present.values())

    def deliver(self, messages: Sequence[Publication], patience_s: float) -> None:
        for session in self._present.values():
            if session.filters:
                session.peer.offer(messages, session.filters, patience_s)

    def hurry(self, message: Publication) -> None:
        """The only method for other threads."""
        for session in self._present.copy().values():
            session.peer.hurry(message, session.filters)

    def retain(self, topic: str, payload: bytes) -> None:
        if payload:
            self._retained[topic] = payload
        else:
            self._retained.pop(topic, None)
        self.deliver([(topic, payload)], NEVER_DROP)
