"""As much of MQTT 3.1.1 and 5.0 as the clients need."""

from asyncio import StreamReader
from dataclasses import dataclass
from enum import IntEnum

V3, V5 = 4, 5
SESSION_NEVER_EXPIRES = b"\x11\xff\xff\xff\xff"


class Type(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool = False


@dataclass(frozen=True)
class Packet:
    type: Type
    flags: int
    body: bytes

    @property
    def id(self) -> int:
        return int.from_bytes(self.body[:2])

    @property
    def refused(self) -> bool:
        """For a PUBACK or PUBREC, whose reason code is optional."""
        return len(self.body) > 2 and self.body[2] >= 0x80


def prefixed(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def frame(type: Type, flags: int = 0, body: bytes = b"") -> bytes:
    header, length = bytearray([type << 4 | flags]), len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body


def properties(version: int, encoded: bytes = b"") -> bytes:
    return bytes([len(encoded)]) + encoded if version == V5 else b""


def connect(
    version: int, client_id: str, persistent: bool, keepalive: int, will: Message | None
) -> bytes:
    flags = (0 if persistent else 0x02) | (0x04 | will.qos << 3 if will else 0)
    body = prefixed(b"MQTT") + bytes([version, flags]) + keepalive.to_bytes(2)
    body += properties(version, SESSION_NEVER_EXPIRES if persistent else b"")
    body += prefixed(client_id.encode())
    if will:
        body += properties(version) + prefixed(will.topic.encode()) + prefixed(will.payload)
    return frame(Type.CONNECT, 0, body)


def publish(version: int, packet_id: int, message: Message, dup: bool = False) -> bytes:
    head = prefixed(message.topic.encode()) + packet_id.to_bytes(2) + properties(version)
    return frame(Type.PUBLISH, dup << 3 | message.qos << 1 | message.retain, head + message.payload)


def acknowledgement(type: Type, packet_id: int) -> bytes:
    return frame(type, 2 if type == Type.PUBREL else 0, packet_id.to_bytes(2))


def subscribe(version: int, topic_filter: str) -> bytes:
    body = b"\x00\x01" + properties(version) + prefixed(topic_filter.encode()) + b"\x02"
    return frame(Type.SUBSCRIBE, 2, body)


def parse_publish(version: int, packet: Packet) -> tuple[int, Message]:
    """For QoS 1 and 2, and for properties of less than 128 bytes."""
    body = packet.body
    end = 2 + int.from_bytes(body[:2])
    start = end + 2 + (1 + body[end + 2] if version == V5 else 0)
    message = Message(body[2:end].decode(), body[start:], packet.flags >> 1 & 3)
    return int.from_bytes(body[end : end + 2]), message


async def read_packet(reader: StreamReader) -> Packet:
    first, byte = await reader.readexactly(2)
    length, shift = byte & 127, 7
    while byte & 128:
        (byte,) = await reader.readexactly(1)
        length |= (byte & 127) << shift
        shift += 7
    return Packet(Type(first >> 4), first & 15, await reader.readexactly(length))
