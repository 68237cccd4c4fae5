"""What a test can read back."""

from __future__ import annotations

import json
from base64 import b64decode
from dataclasses import dataclass
from typing import Any, Literal

from ._api import Json

Direction = Literal["to_broker", "to_client"]


@dataclass(frozen=True)
class Connection:
    """A client that the broker accepted. `version` is "3.1", "3.1.1" or "5.0"."""

    client_id: str
    version: str
    session_present: bool


@dataclass(frozen=True)
class Subscription:
    """A subscription, with the QoS that was granted."""

    client_id: str
    filter: str
    qos: int


@dataclass(frozen=True)
class Disconnection:
    """The end of a connection. `code` is None if the connection was lost."""

    client_id: str
    graceful: bool
    code: int | None
    cause: str


@dataclass(frozen=True)
class Message:
    """A message. `client_id` is its publisher, or None for the test or inside a packet."""

    topic: str
    payload: bytes
    qos: int
    retain: bool
    client_id: str | None
    content_type: str | None
    response_topic: str | None
    correlation_data: bytes | None
    expiry_seconds: int | None
    user_properties: list[tuple[str, str]]

    @property
    def text(self) -> str:
        """The payload, which must be UTF-8."""
        return self.payload.decode()

    def json(self) -> Any:  # noqa: ANN401
        """The payload, which must be JSON."""
        return json.loads(self.payload)


@dataclass(frozen=True)
class Packet:
    """A packet as its sender sent it. What its type does not have is None."""

    client_id: str
    connection: int
    """Tells a client's connections apart: it rises with each that the broker takes."""
    direction: Direction
    type: str
    packet_id: int | None
    topics: list[str]
    codes: list[int]
    fault: str | None
    """What a fault did to it, in words."""
    properties: list[tuple[str, str]]
    message: Message | None
    """Of a PUBLISH, or the will of a CONNECT."""
    dup: bool | None
    requested_qos: list[int] | None
    session_present: bool | None
    clean_start: bool | None
    keep_alive: int | None
    username: str | None


@dataclass(frozen=True)
class ClientCertificate:
    """A certificate that the broker trusts, as text and in files that last as long as it."""

    cert_pem: str
    key_pem: str
    cert_file: str
    key_file: str


def message_from(body: Json) -> Message:
    correlation = body.get("correlation_data_base64")
    return Message(
        topic=body["topic"],
        payload=b64decode(body["payload_base64"]),
        qos=body["qos"],
        retain=body["retain"],
        client_id=body.get("client_id"),
        content_type=body.get("content_type"),
        response_topic=body.get("response_topic"),
        correlation_data=None if correlation is None else b64decode(correlation),
        expiry_seconds=body.get("expiry_seconds"),
        user_properties=[(name, value) for name, value in body.get("user_properties", [])],
    )


def packet_from(body: Json) -> Packet:
    connect = body.get("connect", {})
    return Packet(
        client_id=body["client_id"],
        connection=body["connection"],
        direction=body["direction"],
        type=body["packet"],
        packet_id=body["packet_id"],
        topics=body["topics"],
        codes=body["codes"],
        fault=body["fault"],
        properties=[(name, value) for name, value in body["properties"]],
        message=message_from(body["message"]) if "message" in body else None,
        dup=body.get("dup"),
        requested_qos=body.get("requested_qos"),
        session_present=body.get("session_present"),
        clean_start=connect.get("clean_start"),
        keep_alive=connect.get("keep_alive"),
        username=connect.get("username"),
    )
