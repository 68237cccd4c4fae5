"""The traffic that runs through every fault."""

import asyncio
import random
from itertools import cycle

from clients import Client, Publisher, Subscriber
from health import Unhealthy
from ledger import Inbox, Ledger
from network import NODES
from packets import V3, V5
from wills import WillClient

INTERVAL = 0.15
# A retained value that is soon replaced would hide its loss, so some are written seldom or once.
RETAINED_INTERVALS = {"often": 0.25, "seldom": 20.0, "once": 1e9}


class Workload:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._wills = [WillClient(node, ledger) for node in NODES]
        self._subscribers: list[Subscriber] = []
        self._publishers: dict[Publisher, float] = {}
        self._pacers: list[asyncio.Task[None]] = []

        group, absent = Inbox("the group", ledger, shared=True), Inbox("sub-absent", ledger)
        self.inboxes = [group, absent]
        self._absent = Subscriber(absent.name, V5, NODES[0], ledger, absent, "load/#")
        self._subscribers.append(self._absent)
        for node, version in zip(NODES, cycle([V5, V3])):
            other = V3 if version == V5 else V5
            inbox = Inbox(f"sub-{node.name}", ledger)
            self.inboxes.append(inbox)
            self._subscribers += [
                Subscriber(inbox.name, version, node, ledger, inbox, "load/#"),
                Subscriber(f"member-{node.name}", other, node, ledger, group, "$share/g/load/#"),
            ]
            for qos, speaks in ((1, other), (2, version)):
                series = ledger.add_series(f"load/{node.name}-qos{qos}", qos)
                self._publishers[Publisher(series, speaks, node, ledger)] = INTERVAL
        for node, (name, interval) in zip(NODES, RETAINED_INTERVALS.items(), strict=True):
            series = ledger.add_series(f"load/retained/{name}", 1, retain=True)
            self._publishers[Publisher(series, V5, node, ledger)] = interval
        self._clients: list[Client] = [*self._subscribers, *self._publishers]

    async def connect(self) -> None:
        """Runs until it is cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for client in self._clients:
                tasks.create_task(client.run())
            # A will is owed to every subscriber, so none may be left before they have subscribed.
            while not all(client.ready for client in self._subscribers):
                await asyncio.sleep(0.05)
            for will_client in self._wills:
                tasks.create_task(will_client.run())
            self._pacers.append(tasks.create_task(self._come_and_go()))
            for publisher, interval in self._publishers.items():
                self._pacers.append(tasks.create_task(publisher.publish(interval)))

    async def _come_and_go(self) -> None:
        while True:
            await asyncio.sleep(random.uniform(3, 10))
            self._absent.go_offline()
            await asyncio.sleep(random.uniform(30, 150))
            self._absent.go_online()

    def stop_publishing(self) -> None:
        for task in self._pacers:
            task.cancel()
        self._absent.go_online()

    async def check_connected(self) -> None:
        for client in self._clients:
            client.go_home()
        if waiting := [client.id for client in self._clients if not client.ready]:
            raise Unhealthy(f"not connected: {waiting}")
        if not all(client.will for client in self._wills):
            raise Unhealthy("a client with a will is not connected")

    async def check_drained(self) -> None:
        if waiting := [client.id for client in self._publishers if client.awaits_answer]:
            raise Unhealthy(f"not acknowledged: {waiting}")
        if behind := [inbox.name for inbox in self.inboxes if inbox.missing()]:
            raise Unhealthy(f"messages are missing for {behind}")

    def audit(self) -> None:
        for inbox in self.inboxes:
            for topic, numbers in inbox.missing().items():
                self._ledger.problem(
                    f"lost: {inbox.name} lacks {len(numbers)} of {topic}, from {numbers[:10]}"
                )
            for client in self._wills:
                if client.will and inbox.has(client.will.topic):
                    self._ledger.problem(f"will of a connected client: {client.will.topic}")
