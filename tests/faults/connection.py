"""One MQTT connection to one node."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import packets
from network import Host
from packets import V5, Message, Packet, Type
from servers import MQTT_PORT

KEEPALIVE = 60


class Closed(Exception):
    """The node refused or ended the connection."""


class Silent(Closed):
    """The client gave up waiting."""


class Connection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, patience: float
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._patience = patience
        self.session_present = False

    def send(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    async def receive(self) -> Packet:
        try:
            async with asyncio.timeout(self._patience):
                packet = await packets.read_packet(self._reader)
        except TimeoutError:
            raise Silent(f"no answer for {self._patience} s") from None
        except (OSError, EOFError) as error:
            raise Closed("closed" if isinstance(error, EOFError) else str(error)) from None
        if packet.type == Type.DISCONNECT:
            raise Closed(f"DISCONNECT {packet.body!r}")
        return packet

    def close(self) -> None:
        self._writer.transport.abort()


@asynccontextmanager
async def connect(
    node: Host,
    client_id: str,
    patience: float,
    version: int = V5,
    persistent: bool = False,
    will: Message | None = None,
) -> AsyncIterator[Connection]:
    """Sends nothing before the CONNACK, since a paused node may pass it on much later."""
    try:
        async with asyncio.timeout(patience):
            reader, writer = await asyncio.open_connection(node.address, MQTT_PORT)
    except OSError as error:
        raise Closed(repr(error)) from None
    connection = Connection(reader, writer, patience)
    try:
        connection.send(packets.connect(version, client_id, persistent, KEEPALIVE, will))
        connack = await connection.receive()
        assert connack.type == Type.CONNACK, connack
        if connack.body[1]:
            raise Closed(f"CONNACK {connack.body[1:]!r}")
        connection.session_present = bool(connack.body[0] & 1)
        yield connection
    finally:
        connection.close()
