"""What a test run sees of the plugin, and what is left when one crashes."""

import os
import signal
import socket
import subprocess
import sys

import pytest

from caddis_mqtt import TestBroker

SUITE = """
import pytest

@pytest.mark.parametrize("number", range(12))
def test_clean(mqtt_broker, number):
    assert mqtt_broker.messages() == []
    mqtt_broker.retain("left/behind", number)

def test_fails(mqtt_broker):
    mqtt_broker.publish("pump/state", "dry")
    assert False
"""

CRASHING = """
import os, sys
from caddis_mqtt import TestBroker

broker = TestBroker()
if sys.argv[1] == "forks" and os.fork() == 0:
    sys.stdin.read()
    sys.exit()
print(broker.port, flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("flags", [[], ["-n", "2"]])
def test_brokers_are_clean_and_a_failure_shows_the_talk(
    pytester: pytest.Pytester, flags: list[str]
) -> None:
    pytester.makepyfile(SUITE)
    outcome = pytester.runpytest_subprocess("--strict-markers", "-W", "error", *flags)

    outcome.assert_outcomes(passed=12, failed=1)
    outcome.stdout.fnmatch_lines(
        ["*MQTT conversation on mqtt://*", '*published "dry" to "pump/state"*']
    )


@pytest.mark.parametrize("manner", ["alone", "forks"])
def test_broker_ends_with_a_run_that_is_killed(manner: str) -> None:
    command = [sys.executable, "-c", CRASHING, manner]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout
        with socket.create_connection(("127.0.0.1", int(run.stdout.readline())), 20) as client:
            client.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01a")
            assert client.recv(4) == b"\x20\x02\x00\x00"
            os.kill(run.pid, signal.SIGKILL)
            assert client.recv(1) == b""


@pytest.mark.skipif(sys.version_info < (3, 11), reason="exceptions have no notes")
def test_error_in_a_with_block_carries_the_conversation() -> None:
    with pytest.raises(KeyError, match='published "dry"'), TestBroker() as broker:
        broker.publish("pump/state", "dry")
        raise KeyError("wet")
