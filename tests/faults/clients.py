"""Clients with persistent sessions, which keep their half of each QoS flow across connections."""

import asyncio
import logging
import random
from itertools import count

import packets
from connection import Closed, Connection, Silent, connect
from ledger import Inbox, Ledger, Series
from network import NODES, Host
from packets import Message, Packet, Type, acknowledgement

log = logging.getLogger(__name__)

PATIENCE = 4
WINDOW = 16


class Client:
    def __init__(self, client_id: str, version: int, home: Host, ledger: Ledger) -> None:
        self.id = client_id
        self._version = version
        self._home = home
        self._node = home
        self._ledger = ledger
        self._connection: Connection | None = None
        self._has_session = False
        self._leaving = False
        self._online = asyncio.Event()
        self._online.set()

    @property
    def ready(self) -> bool:
        return not self._online.is_set() or (self._connection is not None and not self._leaving)

    def go_home(self) -> None:
        """Without this, a node that has just returned would meet the next fault with no clients."""
        if self._node != self._home:
            self._leave()

    def go_offline(self) -> None:
        self._online.clear()
        self._leave()

    def go_online(self) -> None:
        self._online.set()

    def _leave(self) -> None:
        if self._connection:
            self._leaving = True
            self._connection.close()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._ping())
            while await self._online.wait():
                try:
                    await self._converse()
                except Closed as error:
                    await self._move_on(error)

    async def _converse(self) -> None:
        async with connect(self._node, self.id, PATIENCE, self._version, True) as connection:
            log.info("%s is connected to %s", self.id, self._node.name)
            if self._has_session and not connection.session_present:
                self._ledger.problem(f"session lost: {self.id} on {self._node.name}")
            self._has_session = True
            self._connection = connection
            self._resume()
            while True:
                self._handle(await connection.receive())

    async def _move_on(self, error: Closed) -> None:
        was_connected, self._connection = self._connection is not None, None
        if self._leaving:
            self._leaving, self._node = False, self._home
            return
        verb = "lost" if was_connected else "could not connect to"
        log.info("%s %s %s: %s", self.id, verb, self._node.name, error)
        self._node = random.choice([node for node in NODES if node != self._node])
        if not was_connected:
            # Spares the cores when every node refuses.
            await asyncio.sleep(0.05)
        elif isinstance(error, Silent):
            self._ledger.given_up += 1
        else:
            self._ledger.closed_by_node += 1

    async def _ping(self) -> None:
        while True:
            await asyncio.sleep(1)
            # A PINGRESP would hide that the node has left something else unanswered.
            if not self.awaits_answer:
                self._send(packets.frame(Type.PINGREQ))

    def _send(self, data: bytes) -> None:
        if self._connection:
            self._connection.send(data)

    @property
    def awaits_answer(self) -> bool:
        raise NotImplementedError

    def _resume(self) -> None:
        raise NotImplementedError

    def _handle(self, packet: Packet) -> None:
        raise NotImplementedError


class Publisher(Client):
    def __init__(self, series: Series, version: int, home: Host, ledger: Ledger) -> None:
        super().__init__(series.topic.replace("load/", "pub-"), version, home, ledger)
        self.series = series
        # The number of each message by its packet id, in the order of sending.
        self._unacknowledged: dict[int, int] = {}
        self._released: list[int] = []

    async def publish(self, interval: float) -> None:
        for number in count(1):
            while not self._connection or len(self._unacknowledged) + len(self._released) >= WINDOW:
                await asyncio.sleep(0.05)
            # The lowest free id, so that a receipt which a node wrongly keeps soon costs a message.
            used = {*self._unacknowledged, *self._released}
            packet_id = next(each for each in count(1) if each not in used)
            self._unacknowledged[packet_id] = number
            self._send(packets.publish(self._version, packet_id, self.series.message(number)))
            await asyncio.sleep(interval * random.uniform(0.5, 1.5))

    @property
    def awaits_answer(self) -> bool:
        return bool(self._unacknowledged or self._released)

    def _resume(self) -> None:
        for packet_id in self._released:
            self._send(acknowledgement(Type.PUBREL, packet_id))
        for packet_id, number in self._unacknowledged.items():
            self._send(packets.publish(self._version, packet_id, self.series.message(number), True))

    def _handle(self, packet: Packet) -> None:
        expected = Type.PUBACK if self.series.qos == 1 else Type.PUBREC
        if packet.type == expected and packet.id in self._unacknowledged:
            number = self._unacknowledged.pop(packet.id)
            if packet.refused:
                self._ledger.problem(f"refused: {self.series.topic} {number}: {packet}")
                return
            self.series.acknowledged.add(number)
            if packet.type == Type.PUBREC:
                self._released.append(packet.id)
                self._send(acknowledgement(Type.PUBREL, packet.id))
        elif packet.type == Type.PUBCOMP and packet.id in self._released:
            self._released.remove(packet.id)
        elif packet.type != Type.PINGRESP:
            self._ledger.problem(f"unexpected packet: {self.id} got {packet}")


class Subscriber(Client):
    def __init__(
        self, client_id: str, version: int, home: Host, ledger: Ledger, inbox: Inbox, filter: str
    ) -> None:
        super().__init__(client_id, version, home, ledger)
        self._inbox = inbox
        self._filter = filter
        self._subscribed = False
        self._unreleased: dict[int, Message] = {}

    @property
    def ready(self) -> bool:
        return super().ready and self._subscribed

    @property
    def awaits_answer(self) -> bool:
        return not self._subscribed

    def _resume(self) -> None:
        # Only once, so that a lost subscription shows as lost messages.
        if not self._subscribed:
            self._send(packets.subscribe(self._version, self._filter))

    def _handle(self, packet: Packet) -> None:
        if packet.type == Type.PUBLISH:
            self._receive(*packets.parse_publish(self._version, packet))
        elif packet.type == Type.PUBREL:
            self._unreleased.pop(packet.id, None)
            self._send(acknowledgement(Type.PUBCOMP, packet.id))
        elif packet.type == Type.SUBACK and packet.body[-1] == 2:
            self._subscribed = True
        elif packet.type != Type.PINGRESP:
            self._ledger.problem(f"unexpected packet: {self.id} got {packet}")

    def _receive(self, packet_id: int, message: Message) -> None:
        held = self._unreleased.get(packet_id)
        if held is None:
            self._inbox.record(self.id, message)
            if message.qos == 2:
                self._unreleased[packet_id] = message
        elif held != message:
            self._ledger.problem(f"id reused before its PUBREL: {self.id} got {packet_id}")
        self._send(acknowledgement(Type.PUBACK if message.qos == 1 else Type.PUBREC, packet_id))
