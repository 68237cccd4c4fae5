"""A broker for one test."""

from __future__ import annotations

import json
import weakref
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import Literal
from urllib.parse import urlsplit
from uuid import uuid4

from ._api import Api, Span, milliseconds, to_base64
from ._errors import BrokerError, WaitError
from ._faults import Fault, FaultHandle
from ._process import Process
from ._records import ClientCertificate, Message, Packet, message_from, packet_from
from ._waits import Waits

LINES_REPORTED = 200

State = Literal["kept", "lost"]

_running: weakref.WeakSet[TestBroker] = weakref.WeakSet()


def running_brokers() -> list[TestBroker]:
    return sorted(_running, key=lambda broker: broker.port)


def _address(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    return parts.hostname or "", parts.port or 0


def _user_table(name: str, password: str) -> str:
    # A JSON string is a TOML one too, but for this character.
    name, password = (
        json.dumps(it, ensure_ascii=False).replace("\x7f", r"\u007f") for it in (name, password)
    )
    return f"\n[[users]]\nname = {name}\npassword = {password}\n"


class TestBroker(Waits):
    """The real broker, as a process of its own on a free port of 127.0.0.1.

    It serves once it is made, and stops at the end of a `with` block or of this program.

    tls: clients must trust `ca_file()`.
    mutual_tls: they must also show a `client_certificate()`.
    websocket: the listener speaks WebSocket, inside TLS if it has that too.
    users: passwords by user name. Clients without a login are then refused.
    config: more settings, as the text of a caddis.toml.
    """

    __test__ = False

    host: str
    port: int
    url: str
    """Such as "mqtt://127.0.0.1:40123"."""
    admin_url: str
    """Where the HTTP API and the dashboard are."""

    def __init__(
        self,
        *,
        tls: bool = False,
        mutual_tls: bool = False,
        websocket: bool = False,
        users: Mapping[str, str] | None = None,
        config: str = "",
    ) -> None:
        self._has_files = False
        arguments = ["--mutual-tls"] if mutual_tls else []
        if tls or websocket:
            scheme = ("ws" if websocket else "mqtt") + ("s" if tls else "")
            arguments.append(f"--listen={scheme}://127.0.0.1:0")
        variables = {"CADDIS_RUNTIME__WORKERS": "1", "CADDIS_LOG__LEVEL": "warn"}
        if "allow_anonymous" not in config:
            # A loopback listener still lets anyone in, for as long as no login is set up.
            variables["CADDIS_ALLOW_ANONYMOUS"] = "false"
        config += "".join(_user_table(*user) for user in (users or {}).items())
        try:
            if config:
                arguments.append(f"--config={self._write('caddis.toml', config)}")
            self._process = Process(arguments, variables)
        except BaseException:
            self._remove_files()
            raise
        *listeners, self.admin_url = self._process.urls
        self.url = next(url for url in listeners if not url.startswith("unix:"))
        self.host, self.port = _address(self.url)
        self._api = Api(*_address(self.admin_url))
        self._faults: list[FaultHandle] = []
        _running.add(self)

    def __repr__(self) -> str:
        return f"<TestBroker {self.url}>"

    def __enter__(self) -> TestBroker:  # noqa: PYI034
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        try:
            # A failed wait has told already. Notes came with Python 3.11.
            if isinstance(error, Exception) and not isinstance(error, WaitError):
                getattr(error, "add_note", str)(f"The MQTT conversation:\n{self._report()}")
        finally:
            self.close()

    def close(self) -> None:
        """Ends the broker at once, which cuts every connection."""
        _running.discard(self)
        self._process.kill()
        self._remove_files()

    def shutdown(self) -> None:
        """Stops as the real broker does, telling 5.0 clients why."""
        self._process.stop()
        self.close()

    @cached_property
    def _directory(self) -> TemporaryDirectory[str]:
        self._has_files = True
        return TemporaryDirectory(prefix="caddis-")

    def _write(self, name: str, text: str) -> str:
        path = Path(self._directory.name, name)
        if not path.exists():
            path.write_text(text, encoding="utf-8")
        return str(path)

    def _remove_files(self) -> None:
        if self._has_files:
            self._directory.cleanup()

    def _report(self) -> str:
        try:
            lines = self._api.get("test/history", last=LINES_REPORTED)["lines"]
        except BrokerError as error:
            return str(error)
        return "\n".join(lines) or "No client has connected."

    def address(self) -> tuple[str, int]:
        """The host and the port."""
        return self.host, self.port

    def admin_address(self) -> tuple[str, int]:
        """Those of the HTTP API."""
        return _address(self.admin_url)

    def urls(self) -> list[str]:
        """Every bound URL, and last that of the HTTP API."""
        return list(self._process.urls)

    def env(self) -> dict[str, str]:
        """The variables that lead a subprocess here, as `caddis test` sets them."""
        variables = {"MQTT_URL": self.url, "MQTT_HOST": self.host, "MQTT_PORT": str(self.port)}
        if self.ca_pem() is not None:
            variables["MQTT_CA_FILE"] = self.ca_file()
        return {**variables, "CADDIS_ADMIN_URL": self.admin_url}

    def ca_pem(self) -> str | None:
        """The authority that TLS clients must trust, if one was generated."""
        status, text = self._api.exchange("GET", "test/ca")
        return text.decode() if status == 200 else None

    def ca_file(self) -> str:
        """The same, in a file that lasts as long as the broker."""
        pem = self.ca_pem()
        if pem is None:
            raise BrokerError("there is no authority; start the broker with tls=True")
        return self._write("ca.pem", pem)

    def client_certificate(self, name: str) -> ClientCertificate:
        """Has that authority issue one. With `mutual_tls`, the name is the client's user."""
        issued, stem = self._api.send("POST", "test/certificates", {"name": name}), uuid4().hex
        cert, key = issued["cert_pem"], issued["key_pem"]
        return ClientCertificate(
            cert, key, self._write(f"{stem}.pem", cert), self._write(f"{stem}.key", key)
        )

    def publish(
        self,
        topic: str,
        payload: object = b"",
        *,
        qos: int = 0,
        retain: bool = False,
        content_type: str | None = None,
        response_topic: str | None = None,
        correlation_data: str | bytes | None = None,
        expiry_seconds: int | None = None,
        user_properties: Mapping[str, str] | Iterable[tuple[str, str]] = (),
    ) -> None:
        """Publishes with no client. None is empty, and what is not text or bytes goes as JSON."""
        if payload is None or isinstance(payload, (bytearray, memoryview)):
            payload = bytes(payload or b"")
        pairs = user_properties.items() if isinstance(user_properties, Mapping) else user_properties
        body = {
            "topic": topic,
            "payload_base64": to_base64(
                payload if isinstance(payload, (str, bytes)) else json.dumps(payload)
            ),
            "qos": qos,
            "retain": retain,
            "content_type": content_type,
            "response_topic": response_topic,
            "correlation_data_base64": None
            if correlation_data is None
            else to_base64(correlation_data),
            "expiry_seconds": expiry_seconds,
            "user_properties": list(pairs),
        }
        self._api.send("POST", "publish", body)

    def retain(self, topic: str, payload: object) -> None:
        """Seeds a retained message, at QoS 1."""
        self.publish(topic, payload, qos=1, retain=True)

    def messages(self, filter: str = "#") -> list[Message]:
        """The accepted messages whose topics match, oldest first. Wills are among them."""
        return [message_from(it) for it in self._api.get("test/messages", topic=filter)["messages"]]

    def packets(self, client_id: str | None = None) -> list[Packet]:
        """Every packet to and from a client, or all of them, oldest first."""
        return [
            packet_from(it) for it in self._api.get("test/packets", client_id=client_id)["packets"]
        ]

    def history(self) -> str:
        """Everything recorded, one line each, for a person to read."""
        return "\n".join(self._api.get("test/history")["lines"])

    def overflowed(self) -> int:
        """How many entries the recording has forgotten to stay within 64 MiB."""
        return int(self._api.get("test/history", last=0)["overflowed"])

    def clear_recording(self) -> None:
        """Forgets what has happened, so that waits see only what happens next."""
        self._api.send("DELETE", "test/messages")

    def inject(self, fault: Fault) -> FaultHandle:
        """Arms a fault. It raises BrokerError for one that could never fire."""
        handle = FaultHandle(self._api, fault)
        self._faults.append(handle)
        return handle

    def _note_firings(self) -> None:
        """A handle still tells how often it fired once the broker has forgotten its fault."""
        while self._faults:
            self._faults.pop().fired()

    def clear_faults(self) -> None:
        """Removes every fault, and ends every silence."""
        self._note_firings()
        self._api.send("DELETE", "test/faults")

    def advance_clock(self, span: Span) -> None:
        """Moves on, by some seconds, the clock that sessions, wills and messages expire by."""
        self._api.send("POST", "test/clock", {"advance_ms": milliseconds(span)})

    def go_down(self, state: State = "kept") -> None:
        """Cuts every connection and refuses new ones. With "lost", sessions and messages go."""
        if state not in ("kept", "lost"):
            raise ValueError(f'state must be "kept" or "lost", not {state!r}')
        self._api.send("POST", "test/faults/down", {"keep_state": state == "kept"})

    def come_back(self) -> None:
        """Listens again, on the same port."""
        self._api.send("POST", "test/faults/up")

    def restart(self, state: State = "kept") -> None:
        """Goes down and comes straight back."""
        self.go_down(state)
        self.come_back()

    def reset(self) -> None:
        """Leaves no clients, sessions, retained messages, faults or recording."""
        self._note_firings()
        self._api.send("POST", "test/reset")
