"""The processes under test."""

import asyncio
import os
import shutil
import signal
import subprocess
from pathlib import Path

from network import NATS, NODES, Host, Network

MQTT_PORT, ADMIN_PORT, MONITOR_PORT = 1883, 8080, 8222
ADMIN_TOKEN = "a-token-for-the-fault-tests-only"
NODE_NAME = "CADDIS_CLUSTER__NODE"


class Server:
    def __init__(self, command: list[str], env: dict[str, str], data: Path, log: Path) -> None:
        self._command = command
        self._env = os.environ | env | {"TZ": "UTC"}
        self._data = data
        self._process: subprocess.Popen[bytes] | None = None
        self.log = log
        log.write_bytes(b"")

    def start(self) -> None:
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                self._command, env=self._env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def send(self, number: signal.Signals) -> None:
        assert self._process
        self._process.send_signal(number)

    def exit_status(self) -> int | None:
        assert self._process
        return self._process.poll()

    async def wait(self) -> None:
        while self.exit_status() is None:
            await asyncio.sleep(0.02)

    def rename(self) -> None:
        """The name of a node stays that of its host up to a dot."""
        host, _, number = self._env[NODE_NAME].partition(".")
        self._env[NODE_NAME] = f"{host}.{int(number or 1) + 1}"

    def wipe(self) -> None:
        shutil.rmtree(self._data)


def nats_config(host: Host, data: Path) -> str:
    routes = ", ".join(f'"nats://{peer.address}:6222"' for peer in NATS if peer != host)
    return f"""
        server_name: {host.name}
        listen: "{host.address}:4222"
        http: "{host.address}:{MONITOR_PORT}"
        jetstream {{ store_dir: "{data}", sync_interval: always }}
        cluster {{ name: faults, listen: "{host.address}:6222", routes: [{routes}] }}
    """


def prepare_servers(
    network: Network, work: Path, logs: Path, partitions: int
) -> dict[Host, Server]:
    servers = {}

    def add(host: Host, command: list[str], env: dict[str, str]) -> None:
        log = logs / f"{host.name}.log"
        servers[host] = Server(network.on(host, command), env, work / host.name, log)

    for host in NATS:
        config = work / f"{host.name}.conf"
        config.write_text(nats_config(host, work / host.name))
        # With more threads, NATS 2.10 has a race at its start, after which it answers no leader.
        add(host, ["nats-server", "--config", str(config)], {"GOMAXPROCS": "1"})

    token = work / "admin.token"
    token.touch(0o600)
    token.write_text(ADMIN_TOKEN)
    urls = ",".join(f"nats://{host.address}:4222" for host in NATS)
    env = {"CADDIS_ADMIN__TOKEN_FILE": str(token), "CADDIS_CLUSTER__PARTITIONS": str(partitions)}
    for host in NODES:
        command = [str(work / "caddis"), "--cluster", urls]
        command += ["--listen", f"mqtt://0.0.0.0:{MQTT_PORT}", "--allow-anonymous"]
        command += ["--data-dir", str(work / host.name), "--admin", f"0.0.0.0:{ADMIN_PORT}"]
        add(host, command, env | {NODE_NAME: host.name})
    return servers
