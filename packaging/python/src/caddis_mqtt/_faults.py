"""Faults that understand MQTT."""

from __future__ import annotations

from ._api import Api, Span, milliseconds
from ._records import Direction


class Fault:
    """Something to go wrong. It fires once, for any client, unless it is told otherwise.

    `Fault.drop("PUBACK", "to_client").topic("orders/#").times(2)`
    """

    def __init__(self, **fields: object) -> None:
        self._fields = fields

    def __repr__(self) -> str:
        return f"Fault({self._fields})"

    def _with(self, **fields: object) -> Fault:
        return Fault(**{**self._fields, **fields})

    @staticmethod
    def refuse_connect(code: int) -> Fault:
        """Answers a CONNECT with a reason code, or with a 3.1.1 return code from 1 to 5."""
        return Fault(action="refuse", code=code).on("CONNECT", "to_broker")

    @staticmethod
    def refuse_subscribe(code: int) -> Fault:
        """Answers one filter of a SUBSCRIBE with this code. A 3.x client gets 0x80."""
        return Fault(action="refuse", code=code).on("SUBSCRIBE", "to_broker")

    @staticmethod
    def refuse_publish(code: int) -> Fault:
        """Answers a PUBLISH with this code. At QoS 0 and before 5.0, it disconnects."""
        return Fault(action="refuse", code=code).on("PUBLISH", "to_broker")

    @staticmethod
    def drop(packet: str, direction: Direction) -> Fault:
        """Loses a packet, such as a "PUBACK"."""
        return Fault(action="drop").on(packet, direction)

    @staticmethod
    def delay(packet: str, direction: Direction, delay: Span) -> Fault:
        """Holds a packet back for some seconds of real time. Those behind it wait too."""
        return Fault(action="delay", delay_ms=milliseconds(delay)).on(packet, direction)

    @staticmethod
    def cut() -> Fault:
        """Cuts the connection: now, or as soon as the client has one."""
        return Fault(action="cut")

    @staticmethod
    def cut_before(packet: str, direction: Direction) -> Fault:
        """Cuts the connection in place of a packet, which is lost."""
        return Fault.cut().on(packet, direction)

    @staticmethod
    def cut_after(packet: str, direction: Direction) -> Fault:
        """Lets a packet arrive, and cuts the connection before any answer."""
        return Fault(action="cut_after").on(packet, direction)

    @staticmethod
    def silence() -> Fault:
        """Loses every packet both ways, and leaves the connection open until it is cleared."""
        return Fault(action="silence")

    @staticmethod
    def disconnect(code: int) -> Fault:
        """Sends DISCONNECT with this code and closes. A 3.x client is just closed."""
        return Fault(action="disconnect", code=code)

    @staticmethod
    def duplicate() -> Fault:
        """Delivers a QoS 1 message twice, the second time with DUP."""
        return Fault(action="duplicate")

    def on(self, packet: str, direction: Direction) -> Fault:
        """Makes a cut, silence or disconnect wait for this packet, and take its place."""
        return self._with(packet=packet, direction=direction)

    def client(self, client_id: str) -> Fault:
        """Only for this client."""
        return self._with(client_id=client_id)

    def topic(self, filter: str) -> Fault:
        """Only for packets about a matching topic, their acknowledgements included."""
        return self._with(topic=filter)

    def times(self, times: int) -> Fault:
        """Fires this many times."""
        return self._with(times=times, until_cleared=False)

    def until_cleared(self) -> Fault:
        """Fires every time, until it is cleared."""
        return self._with(times=None, until_cleared=True)


class FaultHandle:
    """A fault that has been injected."""

    def __init__(self, api: Api, fault: Fault) -> None:
        self._api, self._fired = api, 0
        self._id = api.send("POST", "test/faults", fault._fields)["id"]

    def _refresh(self) -> bool:
        """False once the broker has forgotten the fault."""
        found = [it for it in self._api.get("test/faults")["faults"] if it["id"] == self._id]
        if found:
            self._fired = found[0]["fired"]
        return bool(found)

    def fired(self) -> int:
        """How many times it has fired."""
        self._refresh()
        return self._fired

    def clear(self) -> None:
        """Removes the fault, and ends any silence that it began."""
        if self._refresh():
            self._api.send("DELETE", f"test/faults/{self._id}")
