"""Makes one fault, and heals it."""

import asyncio
import signal
from random import Random

from health import Health
from kinds import Kind, Role
from network import BRIDGE, HOSTS, NATS, NODES, Host, Link, Network
from servers import Server

EXIT_PATIENCE = 30


def choose_victim(role: Role, health: Health, random: Random) -> Host:
    candidates = {
        "owner": [health.owner],
        "standby": [host for host in NODES if host != health.owner],
        "node": NODES,
        "leader": [health.leader],
        "follower": [host for host in NATS if host != health.leader],
        "nats": NATS,
    }
    return random.choice(candidates[role])


class Fault:
    def __init__(
        self, kind: Kind, victims: list[Host], network: Network, servers: dict[Host, Server]
    ) -> None:
        self._kind = kind
        self._victims = victims
        self._network = network
        self._servers = [servers[host] for host in victims]

    def inject(self) -> None:
        match self._kind.action:
            case "kill":
                self._send(signal.SIGKILL)
            case "term":
                self._send(signal.SIGTERM)
            case "pause":
                self._send(signal.SIGSTOP)
            case "cut" if self._kind.between:
                self._network.cut(self._links(self._victims))
            case "cut":
                self._network.cut(self._links(HOSTS if self._kind.from_nodes else NATS))
            case "power-off":
                # The cut keeps the kernel's goodbyes from the peers.
                self._send(signal.SIGSTOP)
                self._network.cut(self._links([BRIDGE, *HOSTS]))
                self._send(signal.SIGKILL)

    async def heal(self) -> None:
        """Raises TimeoutError if a process that was told to end has not."""
        self._network.mend()
        if self._kind.action == "pause":
            self._send(signal.SIGCONT)
        elif self._kind.action != "cut":
            for server in self._servers:
                await asyncio.wait_for(server.wait(), EXIT_PATIENCE)
                if self._kind.wipe:
                    server.wipe()
                if self._kind.replace:
                    server.rename()
                server.start()

    def _send(self, number: signal.Signals) -> None:
        for server in self._servers:
            server.send(number)

    def _links(self, peers: list[Host]) -> list[Link]:
        outward = [(host, peer) for host in self._victims for peer in peers if peer != host]
        inward = [(peer, host) for host, peer in outward]
        return {"out": outward, "in": inward, "both": outward + inward}[self._kind.drops]
