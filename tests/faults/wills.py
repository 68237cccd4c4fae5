"""Clients that stay on one node, and leave a will."""

import asyncio
import logging
from itertools import count

import packets
from connection import KEEPALIVE, Closed, Connection, connect
from ledger import Ledger, Series
from network import Host
from packets import V3, V5, Type

log = logging.getLogger(__name__)


class WillClient:
    """Never gives up first, so it also shows whether a node ends connections during a stall."""

    def __init__(self, node: Host, ledger: Ledger) -> None:
        self._node = node
        self._ledger = ledger
        # That of the connection that is open.
        self.will: Series | None = None

    async def run(self) -> None:
        for number in count(1):
            # A new id each time, since a takeover would publish the will whatever else failed.
            client_id = f"will-{self._node.name}-{number}"
            will = self._ledger.add_series(f"load/{client_id}", 2)
            version = V5 if number % 2 else V3
            try:
                async with connect(
                    self._node, client_id, KEEPALIVE, version, will=will.message(1)
                ) as connection:
                    self.will = will
                    await self._idle(connection)
            except Closed as error:
                if self.will:
                    log.info("%s lost %s: %s", client_id, self._node.name, error)
                    self._ledger.closed_by_node += 1
                    # The will is now owed to the subscribers, as an acknowledged message is.
                    will.acknowledged.add(1)
                    self.will = None
            await asyncio.sleep(0.2)

    async def _idle(self, connection: Connection) -> None:
        while True:
            connection.send(packets.frame(Type.PINGREQ))
            await connection.receive()
            await asyncio.sleep(0.2)
