"""A client that is cut off reconnects and subscribes again. Run: caddis test -- pytest"""

import json
import os
from collections.abc import Iterator
from queue import Queue
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def post(route: str, body: dict[str, object]) -> None:
    url = f"{os.environ['CADDIS_ADMIN_URL']}/api/v1/{route}"
    try:
        urlopen(url, json.dumps(body).encode()).close()
    except HTTPError as error:
        pytest.fail(error.read().decode())  # After a failed wait, this says what did happen.


@pytest.fixture
def orders() -> Iterator[Queue[bytes]]:
    """What a running client receives. It stands for the code under test."""
    post("test/reset", {})
    received: Queue[bytes] = Queue()
    client = Client(CallbackAPIVersion.VERSION2, client_id="pump")
    client.on_connect = lambda client, *_: client.subscribe("orders/pump", qos=1)
    client.on_message = lambda _client, _data, message: received.put(bytes(message.payload))
    client.connect(os.environ["MQTT_HOST"], int(os.environ["MQTT_PORT"]))
    client.loop_start()
    yield received
    client.disconnect()
    client.loop_stop()


def test_orders_arrive_after_a_reconnect(orders: Queue[bytes]) -> None:
    post("test/wait", {"for": "subscription", "topic": "orders/pump"})

    post("test/faults", {"action": "cut", "client_id": "pump"})

    post("test/wait", {"for": "connection", "client_id": "pump", "count": 2})
    post("test/wait", {"for": "subscription", "topic": "orders/pump", "count": 2})
    post("publish", {"topic": "orders/pump", "payload": "start", "qos": 1})
    assert orders.get(timeout=10) == b"start"
