"""Conversations between Paho clients. Usage: paho_conversations.py PORT CONVERSATION.

MQTT_SCHEME may be ws or wss, and for wss MQTT_CA_FILE names the authority to trust.
"""

import os
import sys
from collections.abc import Callable
from itertools import product
from queue import Queue
from typing import Any, Self

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

PATIENCE = 20.0
SCHEME = os.environ.get("MQTT_SCHEME", "mqtt")
V3_1 = MQTTProtocolVersion.MQTTv31
V5 = MQTTProtocolVersion.MQTTv5
VERSIONS = (V3_1, MQTTProtocolVersion.MQTTv311, V5)
LEVELS = (0, 1, 2)


def expect(found: object, wanted: object) -> None:
    """Unlike `assert`, this cannot be turned off."""
    if found != wanted:
        raise AssertionError(f"expected {wanted!r}, but got {found!r}")


def properties(packet_type: int, **values: object) -> Properties:
    made = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(made, name, value)
    return made


class Peer:
    """A connected client whose calls wait for the broker's answer."""

    def __init__(
        self, port: int, version: MQTTProtocolVersion, name: str, *, persistent: bool = False
    ) -> None:
        self.messages: Queue[MQTTMessage] = Queue()
        self.grants: Queue[list[ReasonCode]] = Queue()
        connacks: Queue[tuple[ConnectFlags, ReasonCode]] = Queue()

        self.client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=name,
            protocol=version,
            clean_session=None if version == V5 else not persistent,
            # Otherwise a refused 3.1.1 client would quietly try 3.1.
            reconnect_on_failure=False,
            transport="tcp" if SCHEME == "mqtt" else "websockets",
        )
        if SCHEME == "wss":
            client.tls_set(os.environ["MQTT_CA_FILE"])
        client.on_connect = lambda _c, _u, flags, reason, _p: connacks.put((flags, reason))
        client.on_subscribe = lambda _c, _u, _id, reasons, _p: self.grants.put(reasons)
        client.on_message = lambda _c, _u, message: self.messages.put(message)
        if version == V5:
            expiry = properties(PacketTypes.CONNECT, SessionExpiryInterval=600 * persistent)
            client.connect("127.0.0.1", port, clean_start=not persistent, properties=expiry)
        else:
            client.connect("127.0.0.1", port)
        client.loop_start()

        flags, reason = connacks.get(timeout=PATIENCE)
        expect(reason.value, 0)
        self.resumed = flags.session_present

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def subscribe(self, topic_filter: str, qos: int) -> None:
        self.client.subscribe(topic_filter, qos)
        expect([grant.value for grant in self.grants.get(timeout=PATIENCE)], [qos])

    def publish(
        self,
        topic: str,
        payload: bytes,
        qos: int,
        *,
        retain: bool = False,
        extras: Properties | None = None,
    ) -> None:
        sent = self.client.publish(topic, payload, qos, retain, extras)
        sent.wait_for_publish(PATIENCE)
        expect(sent.is_published(), True)

    def receive(self) -> MQTTMessage:
        return self.messages.get(timeout=PATIENCE)


def matrix(port: int) -> None:
    for source, target in product(VERSIONS, VERSIONS):
        topic = f"{source.name}/{target.name}"
        with Peer(port, source, f"o{topic}") as out, Peer(port, target, f"i{topic}") as subscriber:
            for granted, qos in product(LEVELS, LEVELS):
                subscriber.subscribe(f"{topic}/#", granted)
                payload = bytes([granted, qos, 0xFF])
                out.publish(topic, payload, qos)
                got = subscriber.receive()
                expect((got.topic, got.payload, got.qos), (topic, payload, min(granted, qos)))


def offline(port: int) -> None:
    orders = [f"order {number}".encode() for number in range(50)]
    for version, qos in product(VERSIONS, (1, 2)):
        name = f"{version.name}-{qos}"
        with Peer(port, version, name, persistent=True) as device:
            device.subscribe(name, qos)
        with Peer(port, version, f"to-{name}") as publisher:
            for order in orders:
                publisher.publish(name, order, qos)
        with Peer(port, version, name, persistent=True) as device:
            expect(device.resumed, version != V3_1)
            expect([device.receive().payload for _ in orders], orders)


def retained(port: int) -> None:
    state = bytes(range(256)) * 4096
    for version in VERSIONS:
        with Peer(port, version, version.name) as peer:
            peer.publish("door/front", state, 1, retain=True)
            peer.publish("door/back", b"open", 1, retain=True)
            peer.publish("door/back", b"", 1, retain=True)
            peer.subscribe("door/+", 1)
            peer.publish("door/marker", b"", 1)
            got = peer.receive()
            expect((got.topic, got.retain, got.payload == state), ("door/front", True, True))
            expect(peer.receive().topic, "door/marker")


def request(port: int) -> None:
    tags = [("tag", "z"), ("tag", "a")]
    with Peer(port, V5, "service") as service, Peer(port, V5, "asker") as asker:
        service.subscribe("$share/clocks/time", 0)
        asker.subscribe("answers", 0)
        extras = properties(
            PacketTypes.PUBLISH, ResponseTopic="answers", CorrelationData=b"\0", UserProperty=tags
        )
        asker.publish("time", b"?", 1, extras=extras)

        # Paho sets properties as attributes at run time.
        asked: Any = service.receive().properties
        expect(asked.UserProperty, tags)
        extras = properties(PacketTypes.PUBLISH, CorrelationData=asked.CorrelationData)
        service.publish(asked.ResponseTopic, b"noon", 1, extras=extras)

        answer: Any = asker.receive()
        expect((answer.payload, answer.properties.CorrelationData), (b"noon", b"\0"))


CONVERSATIONS: dict[str, Callable[[int], None]] = {
    conversation.__name__: conversation for conversation in (matrix, offline, retained, request)
}

if __name__ == "__main__":
    CONVERSATIONS[sys.argv[2]](int(sys.argv[1]))
    print(sys.argv[2], "passed")
