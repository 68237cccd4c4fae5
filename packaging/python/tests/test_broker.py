"""Waits, faults, the clock and transports, with a real client."""

import os
import re
import socket
import subprocess
import sys
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytest
from paho.mqtt.client import Client
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from caddis_mqtt import BrokerError, Fault, Subscription, TestBroker, WaitError

Connect = Callable[..., Client]
RUST = Path(__file__).parents[3] / "crates/caddis-testkit/src"


def caddis(broker: TestBroker, *arguments: str) -> "subprocess.CompletedProcess[bytes]":
    command = [sys.executable, "-m", "caddis_mqtt", *arguments]
    return subprocess.run(
        command, env={**os.environ, **broker.env()}, capture_output=True, check=False
    )


def test_it_has_the_methods_of_the_rust_kit(mqtt_broker: TestBroker) -> None:
    def methods(path: str) -> set[str]:
        return set(re.findall(r"pub (?:async )?fn (\w+)", (RUST / path).read_text()))

    handle = mqtt_broker.inject(Fault.cut())
    assert methods("broker.rs") - set(dir(mqtt_broker)) == {"start", "builder"}
    assert methods("fault/mod.rs") - set(dir(Fault)) - set(dir(handle)) == set()


def test_waits_follow_a_client(mqtt_broker: TestBroker, connect: Connect) -> None:
    client = connect("pump")
    assert mqtt_broker.wait_for_connection("pump").version == "5.0"
    client.subscribe("orders/+", qos=1)
    assert mqtt_broker.wait_for_subscription("orders/1") == Subscription("pump", "orders/+", 1)

    mqtt_broker.publish("orders/1", {"litres": 3}, qos=1, user_properties={"by": "test"})
    packet = mqtt_broker.wait_for_packet("PUBLISH", "to_client", json={"litres": 3.0})
    assert packet.message and packet.message.user_properties == [("by", "test")]
    mqtt_broker.wait_for_packet("PUBACK", "to_broker", topic="orders/#", client="pump")

    client.disconnect()
    assert mqtt_broker.wait_for_disconnect("pump").graceful
    assert [packet.type for packet in mqtt_broker.packets("pump")][:2] == ["CONNECT", "CONNACK"]


def test_wait_matches_a_payload_or_a_field(mqtt_broker: TestBroker) -> None:
    for payload in (b"\xff\x00", "warm", {"rooms": [{"on": True}], "unit": None}):
        mqtt_broker.publish("state", payload)

    assert mqtt_broker.wait_for_message("#", payload=b"\xff\x00").client_id is None
    assert mqtt_broker.wait_for_message("#", payload_contains="ar").text == "warm"
    found = mqtt_broker.wait_for_message("#", json={"rooms.0.on": True, "unit": None})
    assert found == mqtt_broker.messages("+")[2] and found.json()["unit"] is None
    with pytest.raises(WaitError, match=r'(?s)payload "cold".*published "warm"'):
        mqtt_broker.wait_for_message("#", payload="cold", timeout=0)


def test_absence_is_checked_since_the_recording_began(mqtt_broker: TestBroker) -> None:
    mqtt_broker.publish("alarm", "smoke")

    mqtt_broker.expect_no_message("alarm", payload="fire", timeout=0.01)
    mqtt_broker.expect_no_message("alarm", count=2, timeout=0)
    mqtt_broker.expect_no_packet("PUBLISH", "to_client", timeout=0)
    with pytest.raises(WaitError, match="none was expected"):
        mqtt_broker.expect_no_message("alarm")
    mqtt_broker.clear_recording()
    mqtt_broker.expect_no_message("alarm", timeout=0)


def test_fault_fires_and_is_counted(mqtt_broker: TestBroker, connect: Connect) -> None:
    fault = mqtt_broker.inject(Fault.refuse_publish(0x97).topic("a").client("pump").times(2))
    client = connect("pump")
    for _ in range(3):
        client.publish("a", qos=1)

    acks = [mqtt_broker.wait_for_packet("PUBACK", "to_client", count=n) for n in (1, 2, 3)]
    assert [ack.codes[0] >= 0x80 for ack in acks] == [True, True, False]
    mqtt_broker.clear_faults()
    fault.clear()
    assert fault.fired() == 2


def test_every_fault_is_taken_unless_it_could_never_fire(mqtt_broker: TestBroker) -> None:
    for fault in (
        Fault.refuse_connect(5),
        Fault.refuse_subscribe(0x87).until_cleared(),
        Fault.drop("PUBACK", "to_client"),
        Fault.delay("PUBACK", "to_client", timedelta(seconds=1)),
        Fault.cut_before("SUBACK", "to_client"),
        Fault.cut_after("PUBLISH", "to_broker"),
        Fault.silence().on("PINGREQ", "to_broker"),
        Fault.disconnect(0x8B),
        Fault.duplicate(),
    ):
        assert mqtt_broker.inject(fault).fired() == 0
    with pytest.raises(BrokerError, match="direction"):
        mqtt_broker.inject(Fault.drop("CONNACK", "to_broker"))


def test_clock_expires_a_retained_message(mqtt_broker: TestBroker) -> None:
    mqtt_broker.publish("brief", "x", retain=True, expiry_seconds=3600)
    assert b"brief" in caddis(mqtt_broker, "retained").stdout
    mqtt_broker.advance_clock(timedelta(hours=2))
    assert b"brief" not in caddis(mqtt_broker, "retained").stdout


def test_outage_publishes_wills_and_can_lose_state(
    mqtt_broker: TestBroker, connect: Connect
) -> None:
    will = Properties(PacketTypes.WILLMESSAGE)  # type: ignore[no-untyped-call]
    will.ContentType = "text/plain"
    connect("pump", lambda client: client.will_set("gone", "pump", retain=True, properties=will))
    mqtt_broker.wait_for_any_connection()

    mqtt_broker.go_down()
    assert mqtt_broker.wait_for_message("gone").content_type == "text/plain"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(mqtt_broker.address())
    mqtt_broker.come_back()
    assert caddis(mqtt_broker, "sub", "gone", "--count=1").stdout == b"pump"
    mqtt_broker.restart("lost")
    assert b"gone" not in caddis(mqtt_broker, "retained").stdout


@pytest.mark.mqtt_broker(tls=True, websocket=True, users={"ada": 'se"s\\a\u00e9\U0001f600'})
def test_tls_websocket_and_logins(mqtt_broker: TestBroker, connect: Connect) -> None:
    def log_in(client: Client) -> None:
        client.tls_set(mqtt_broker.ca_file())
        client.username_pw_set("ada", 'se"s\\a\u00e9\U0001f600')

    connect("pump", log_in)
    mqtt_broker.wait_for_connection("pump")
    assert mqtt_broker.url.startswith("wss://")
    assert b"refused the connection" in caddis(mqtt_broker, "pub", "a", "b").stderr


@pytest.mark.mqtt_broker(mutual_tls=True, config="rules = [{readwrite = ['%u/#']}]")
def test_client_certificate_names_the_user(mqtt_broker: TestBroker) -> None:
    issued = mqtt_broker.client_certificate("pump")
    flags = ["x", "--qos=1", "--cert", issued.cert_file, "--key", issued.key_file]

    assert caddis(mqtt_broker, "pub", "pump/state", *flags).returncode == 0
    assert caddis(mqtt_broker, "pub", "fan/state", *flags).returncode == 1
    assert caddis(mqtt_broker, "pub", "pump/state", "x").returncode == 1


def test_any_login_passes_by_default(mqtt_broker: TestBroker) -> None:
    assert caddis(mqtt_broker, "pub", "a", "b", "-u", "anyone", "-P", "anything").returncode == 0


def test_shutdown_tells_clients(mqtt_broker: TestBroker) -> None:
    command = [sys.executable, "-m", "caddis_mqtt", "sub", "#", "--url", mqtt_broker.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as client:
        mqtt_broker.wait_for_subscription("#")
        mqtt_broker.shutdown()
        assert b"0x8B" in client.communicate()[1]
    with pytest.raises(BrokerError, match="has stopped"):
        mqtt_broker.history()


def test_wrong_settings_are_named() -> None:
    with pytest.raises(BrokerError, match="max_qso"):
        TestBroker(config="mqtt.max_qso = 1")


def test_surroundings_do_not_reach_it(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("CADDIS_CONFIG", "/absent.toml")
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    with TestBroker() as broker:
        assert (broker.history(), broker.overflowed()) == ("", 0)


@pytest.mark.parametrize(
    "wrong", [{"payload": 1}, {"payload_contains": b"x"}, {"json": 1}, {"timeout": None}]
)
def test_wrong_argument_is_explained(mqtt_broker: TestBroker, wrong: dict[str, Any]) -> None:
    with pytest.raises((TypeError, ValueError), match="must"):
        mqtt_broker.wait_for_message("#", **wrong)


def test_none_clears_a_retained_message(mqtt_broker: TestBroker) -> None:
    mqtt_broker.retain("state", "on")
    mqtt_broker.retain("state", None)
    assert b"state" not in caddis(mqtt_broker, "retained").stdout
