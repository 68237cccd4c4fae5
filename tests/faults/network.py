"""Six hosts on a bridge, each a network namespace, and the links between them."""

import os
import signal
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from time import sleep


@dataclass(frozen=True)
class Host:
    name: str
    address: str


NODES = [Host(f"node-{letter}", f"10.77.0.{11 + i}") for i, letter in enumerate("abc")]
NATS = [Host(f"nats-{i}", f"10.77.0.{20 + i}") for i in (1, 2, 3)]
HOSTS = NODES + NATS
# The clients and the monitoring run here.
BRIDGE = Host("bridge", "10.77.0.1")

# From a sender to a receiver.
Link = tuple[Host, Host]


def ip(arguments: str, check: bool = True) -> bytes:
    command, errors = ["ip", *arguments.split()], None if check else subprocess.DEVNULL
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, check=check).stdout


class Network:
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._filtered: set[Host] = set()

    def _namespace(self, host: Host) -> str:
        return f"{self._prefix}-{host.name}"

    def on(self, host: Host, command: list[str]) -> list[str]:
        return ["ip", "netns", "exec", self._namespace(host), *command]

    def on_bridge(self, command: list[str]) -> list[str]:
        return self.on(BRIDGE, command)

    def create(self) -> None:
        bridge = self._namespace(BRIDGE)
        ip(f"netns add {bridge}")
        ip(f"-n {bridge} link add eth0 type bridge")
        for host in HOSTS:
            namespace = self._namespace(host)
            ip(f"netns add {namespace}")
            ip(f"-n {bridge} link add {host.name} type veth peer name eth0 netns {namespace}")
            ip(f"-n {bridge} link set {host.name} master eth0 up")
        for host in [BRIDGE, *HOSTS]:
            namespace = self._namespace(host)
            ip(f"-n {namespace} address add {host.address}/24 dev eth0")
            ip(f"-n {namespace} link set eth0 up")
            ip(f"-n {namespace} link set lo up")

    def destroy(self) -> None:
        # The bridge goes first, since the process there starts the others.
        for host in [BRIDGE, *HOSTS]:
            namespace = self._namespace(host)
            while pids := ip(f"netns pids {namespace}", check=False).split():
                for pid in pids:
                    with suppress(ProcessLookupError):
                        os.kill(int(pid), signal.SIGKILL)
                sleep(0.02)
            ip(f"netns delete {namespace}", check=False)

    def cut(self, links: Iterable[Link]) -> None:
        """Drops packets as they arrive: a rule at the sender would give it an error."""
        senders = defaultdict(list)
        for sender, receiver in links:
            senders[receiver].append(sender.address)
        for receiver, addresses in senders.items():
            self._filtered.add(receiver)
            self._nft(
                receiver,
                "table ip faults { chain input { type filter hook input priority 0; "
                f"ip saddr {{ {', '.join(addresses)} }} drop; }}; }}",
            )

    def mend(self) -> None:
        while self._filtered:
            self._nft(self._filtered.pop(), "delete table ip faults")

    def _nft(self, host: Host, script: str) -> None:
        subprocess.run(self.on(host, ["nft", "-f", "-"]), input=script, text=True, check=True)
