"""What was sent, acknowledged and received, and what is wrong with that."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from hashlib import shake_128

from packets import Message

log = logging.getLogger(__name__)

# Fills 8 MiB of log in about a minute.
PAYLOAD_SIZE = 3000


@dataclass
class Series:
    """The messages of one topic, numbered from 1."""

    topic: str
    qos: int
    retain: bool = False
    acknowledged: set[int] = field(default_factory=set)

    def message(self, number: int) -> Message:
        filler = shake_128(f"{self.topic} {number}".encode()).digest(PAYLOAD_SIZE)
        return Message(self.topic, b"%d " % number + filler, self.qos, self.retain)


class Ledger:
    def __init__(self, is_partitioned: bool) -> None:
        self.is_partitioned = is_partitioned
        self.series: dict[str, Series] = {}
        self.problems: list[str] = []
        # Of connections that had been accepted.
        self.closed_by_node = 0
        self.given_up = 0

    def add_series(self, topic: str, qos: int, retain: bool = False) -> Series:
        self.series[topic] = Series(topic, qos, retain)
        return self.series[topic]

    def problem(self, text: str) -> None:
        log.error("PROBLEM %s", text)
        self.problems.append(text)

    def number_of(self, message: Message) -> int | None:
        series = self.series.get(message.topic)
        digits = message.payload.partition(b" ")[0]
        if series and digits.isdigit() and series.message(int(digits)).payload == message.payload:
            return int(digits)
        self.problem(f"damaged: {message.topic} {message.payload[:20]!r}")
        return None


class Inbox:
    """What a subscriber has received, or all the members of a shared group."""

    def __init__(self, name: str, ledger: Ledger, shared: bool = False) -> None:
        self.name = name
        self._ledger = ledger
        self._shared = shared
        self._seen: dict[str, set[int]] = defaultdict(set)
        self._highest: dict[tuple[str, str], int] = defaultdict(int)
        self.received = 0
        self.repeats = 0

    def record(self, client_id: str, message: Message) -> None:
        number = self._ledger.number_of(message)
        if number is None:
            return
        topic, qos = message.topic, self._ledger.series[message.topic].qos
        if message.qos != qos:
            self._ledger.problem(f"wrong QoS: {client_id} got {topic} {number} at {message.qos}")
        if number in self._seen[topic]:
            self.repeats += 1
            if qos == 2:
                self._ledger.problem(f"duplicate: {client_id} got {topic} {number} again")
            return
        self._seen[topic].add(number)
        self.received += 1
        highest = self._highest[client_id, topic]
        # A QoS 1 message that its publisher resends may go to any member, after later ones.
        # So may any that one partition hands on to another.
        if number < highest and not (self._shared and (qos == 1 or self._ledger.is_partitioned)):
            self._ledger.problem(f"disorder: {client_id} got {topic} {number} after {highest}")
        self._highest[client_id, topic] = max(number, highest)

    def has(self, topic: str) -> bool:
        return bool(self._seen[topic])

    def missing(self) -> dict[str, list[int]]:
        return {
            topic: sorted(numbers)
            for topic, series in self._ledger.series.items()
            if (numbers := series.acknowledged - self._seen[topic])
        }
