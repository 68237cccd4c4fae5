"""Waiting for what clients do, in place of sleeping."""

from __future__ import annotations

from collections.abc import Mapping

from ._api import Api, Json, Span, milliseconds, to_base64
from ._records import (
    Connection,
    Direction,
    Disconnection,
    Message,
    Packet,
    Subscription,
    message_from,
    packet_from,
)

TIMEOUT = 10
QUIET = 0.2


def _content(
    payload: str | bytes | None, contains: str | None, json: Mapping[str, object] | None
) -> Json:
    if not isinstance(payload, (str, bytes, type(None))):
        raise TypeError(f"payload must be str or bytes, not {payload!r}; json= matches fields")
    if not isinstance(contains, (str, type(None))):
        raise TypeError(f"payload_contains must be str, not {contains!r}")
    if not isinstance(json, (Mapping, type(None))):
        raise TypeError(f'json must have values by path, such as {{"celsius": 21.5}}, not {json!r}')
    return {
        "payload_base64": None if payload is None else to_base64(payload),
        "payload_contains": contains,
        "json": None if json is None else dict(json),
    }


class Waits:
    """Each wait ends at once if the thing has happened since the recording began.

    With `count` it waits for the nth time. It raises WaitError after `timeout` seconds.
    """

    _api: Api

    def _wait(
        self, kind: str, client: str | None, count: int, timeout: Span, **fields: object
    ) -> Json:
        __tracebackhide__ = True
        limit = milliseconds(timeout)
        body = {"for": kind, "client_id": client, "count": count, "timeout_ms": limit, **fields}
        return self._api.send("POST", "test/wait", body, wait=limit / 1000)

    def wait_for_connection(
        self, client_id: str, *, count: int = 1, timeout: Span = TIMEOUT
    ) -> Connection:
        """Until the broker has accepted this client."""
        __tracebackhide__ = True
        return Connection(**self._wait("connection", client_id, count, timeout))

    def wait_for_any_connection(self, *, count: int = 1, timeout: Span = TIMEOUT) -> Connection:
        """Until the broker has accepted a client, for when its id is not known."""
        __tracebackhide__ = True
        return Connection(**self._wait("connection", None, count, timeout))

    def wait_for_subscription(
        self, filter: str, *, client: str | None = None, count: int = 1, timeout: Span = TIMEOUT
    ) -> Subscription:
        """Until a client has subscribed to this filter, or to one that matches it as a topic."""
        __tracebackhide__ = True
        return Subscription(**self._wait("subscription", client, count, timeout, topic=filter))

    def wait_for_disconnect(
        self, client_id: str, *, count: int = 1, timeout: Span = TIMEOUT
    ) -> Disconnection:
        """Until a connection of this client has ended, and its will has been seen to."""
        __tracebackhide__ = True
        return Disconnection(**self._wait("disconnect", client_id, count, timeout))

    def wait_for_message(
        self,
        filter: str,
        *,
        payload: str | bytes | None = None,
        payload_contains: str | None = None,
        json: Mapping[str, object] | None = None,
        client: str | None = None,
        count: int = 1,
        timeout: Span = TIMEOUT,
    ) -> Message:
        """Until a matching message has been accepted. `json` has values by path, such as "a.0.b"."""
        __tracebackhide__ = True
        content = _content(payload, payload_contains, json)
        return message_from(self._wait("message", client, count, timeout, topic=filter, **content))

    def wait_for_packet(
        self,
        packet: str,
        direction: Direction,
        *,
        topic: str | None = None,
        payload: str | bytes | None = None,
        payload_contains: str | None = None,
        json: Mapping[str, object] | None = None,
        client: str | None = None,
        count: int = 1,
        timeout: Span = TIMEOUT,
    ) -> Packet:
        """Until a packet, such as a "PUBACK", has been sent, even if a fault then lost it."""
        __tracebackhide__ = True
        fields = {"packet": packet, "direction": direction, "topic": topic}
        content = _content(payload, payload_contains, json)
        return packet_from(self._wait("packet", client, count, timeout, **fields, **content))

    def expect_no_message(
        self,
        filter: str,
        *,
        payload: str | bytes | None = None,
        payload_contains: str | None = None,
        json: Mapping[str, object] | None = None,
        client: str | None = None,
        count: int = 1,
        timeout: Span = QUIET,
    ) -> None:
        """Fails if there have been `count` such messages, or are within `timeout` seconds."""
        __tracebackhide__ = True
        content = _content(payload, payload_contains, json)
        self._wait("message", client, count, timeout, absent=True, topic=filter, **content)

    def expect_no_packet(
        self,
        packet: str,
        direction: Direction,
        *,
        topic: str | None = None,
        payload: str | bytes | None = None,
        payload_contains: str | None = None,
        json: Mapping[str, object] | None = None,
        client: str | None = None,
        count: int = 1,
        timeout: Span = QUIET,
    ) -> None:
        """The same for a packet, such as a "PUBLISH" that must not reach a client."""
        __tracebackhide__ = True
        fields = {"packet": packet, "direction": direction, "topic": topic}
        content = _content(payload, payload_contains, json)
        self._wait("packet", client, count, timeout, absent=True, **fields, **content)
