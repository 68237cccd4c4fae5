"""One run: start the cluster, inject the faults one at a time, drain, and judge."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from random import Random
from time import monotonic
from typing import TypeVar

import report
from connection import Closed
from health import Health, Unhealthy, check_cluster, check_meta_group, check_share, snapshot
from injection import Fault, choose_victim
from kinds import Kind, least_duration, schedule
from ledger import Ledger
from network import NATS, NODES, Host, Network
from options import Options
from probes import check_retained, longest_outage
from report import Outcome, say
from servers import prepare_servers
from workload import Workload

log = logging.getLogger(__name__)

# For service to return, for the cluster to heal, and for the queues to drain.
PATIENCE = 100
LOG_TAIL = 30

T = TypeVar("T")


class Stuck(Exception):
    """The run cannot go on."""


class Campaign:
    def __init__(self, options: Options, network: Network, work: Path, logs: Path) -> None:
        self._options = options
        self._network = network
        self._servers = prepare_servers(network, work, logs, options.partitions)
        self._random = Random(options.seed)
        self._ledger = Ledger(options.partitions > 1)
        self._workload = Workload(self._ledger)
        self._outcomes: list[Outcome] = []
        self._log_starts: set[int] = set()

    async def run(self) -> bool:
        say(f"{self._options.faults} faults, seed {self._options.seed}")
        if await self._attempt(self._start()):
            async with asyncio.TaskGroup() as tasks:
                traffic = tasks.create_task(self._workload.connect())
                await self._attempt(self._inject_all())
                await self._attempt(self._drain())
                traffic.cancel()
        self._check_logs()
        self._report()
        return not self._ledger.problems

    async def _attempt(self, step: Awaitable[None]) -> bool:
        try:
            await step
        except Stuck as error:
            self._ledger.problem(f"stuck: {error}")
            log.info("%s", await asyncio.to_thread(snapshot))
            return False
        return True

    async def _until(self, check: Callable[[], Awaitable[T]], hosts: list[Host] | None = None) -> T:
        deadline, last_reason = monotonic() + PATIENCE, ""
        while True:
            for host in hosts or self._servers:
                if (status := self._servers[host].exit_status()) is not None:
                    raise Stuck(f"{host.name} exited with status {status}")
            try:
                return await check()
            except (Unhealthy, Closed) as error:
                if monotonic() > deadline:
                    raise Stuck(f"after {PATIENCE} s, {error}") from None
                if str(error) != last_reason:
                    last_reason = str(error)
                    log.info("waiting: %s", error)
            await asyncio.sleep(0.1)

    async def _start(self) -> None:
        for host in NATS:
            self._servers[host].start()
        await self._until(lambda: asyncio.to_thread(check_meta_group), NATS)
        for host in NODES:
            self._servers[host].start()
        await self._until(check_cluster)

    async def _settle(self) -> Health:
        await self._until(self._workload.check_connected)
        health = await self._until(check_cluster)
        self._log_starts.add(health.first_sequence)
        return health

    async def _inject_all(self) -> None:
        kinds = islice(schedule(self._options.kinds, self._random), self._options.faults)
        for number, kind in enumerate(kinds, 1):
            # Lets the fault meet traffic, and not clients that have just connected.
            await self._until(self._workload.check_connected)
            await asyncio.sleep(self._random.uniform(0.2, 0.6))
            outcome = await self._inject(number, kind, await self._settle())
            self._outcomes.append(outcome)
            report.print_outcome(number, outcome)
            if outcome.recovery > kind.limit * (3 if self._options.lenient_times else 1):
                self._ledger.problem(f"slow: fault {number}, {kind.name}, {outcome.recovery:.1f} s")
            await self._check_retained(NODES[number % len(NODES)])

    async def _inject(self, number: int, kind: Kind, health: Health) -> Outcome:
        ledger = self._ledger
        victims = [choose_victim(role, health, self._random) for role in kind.roles]
        names = "+".join(host.name for host in victims)
        title = f"fault {number}, {kind.name} of {names}"
        fault = Fault(kind, victims, self._network, self._servers)
        duration = least_duration(self._random)
        closed_by_node, given_up = ledger.closed_by_node, ledger.given_up
        log.info(
            "INJECT %s; owner %s, leader %s, load %.1f",
            *(title, health.owner.name, health.leader.name, os.getloadavg()[0]),
        )

        start = monotonic()
        fault.inject()
        outages = None
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                spared = [node for node in NODES if node not in victims]
                count = self._options.partitions
                outages = await asyncio.gather(
                    *(
                        longest_outage(node, ledger, (each, count), start, duration)
                        for node in spared
                        for each in range(count)
                    )
                )
        if outages is None:
            log.info("%s", await asyncio.to_thread(snapshot))

        log.info("HEAL %s", title)
        end = monotonic()
        try:
            await fault.heal()
        except TimeoutError:
            raise Stuck(f"{title}: the process did not exit") from None
        if outages is None:
            raise Stuck(f"{title}: service was not back after {PATIENCE} s")
        try:
            if kind.replace:
                await self._until(lambda: asyncio.to_thread(check_share, victims[0]))
            await self._until(check_cluster)
        except Stuck as error:
            raise Stuck(f"{title}: not healed: {error}") from None
        return Outcome(
            kind,
            names,
            outages,
            held=end - start,
            healed_in=monotonic() - end,
            closed_by_node=ledger.closed_by_node - closed_by_node,
            given_up=ledger.given_up - given_up,
        )

    async def _check_retained(self, node: Host) -> None:
        await self._until(lambda: check_retained(node, self._ledger))

    async def _drain(self) -> None:
        self._workload.stop_publishing()
        try:
            await self._until(self._workload.check_drained)
            # Time for a late duplicate to show.
            await asyncio.sleep(1)
        finally:
            self._workload.audit()
        for node in NODES:
            await self._check_retained(node)
        await self._settle()

    def _check_logs(self) -> None:
        for server in self._servers.values():
            for line in server.log.read_text(errors="replace").splitlines():
                if "panicked" in line or line.startswith("panic:"):
                    self._ledger.problem(f"panic: {server.log.name}: {line}")

    def _report(self) -> None:
        if self._ledger.problems and not self._options.keep_logs:
            for server in self._servers.values():
                lines = server.log.read_text(errors="replace").splitlines()
                say("\n".join([f"\nThe end of {server.log.name}:", *lines[-LOG_TAIL:]]))
        report.print_table(self._outcomes)
        trims = max(len(self._log_starts) - 1, 0)
        report.print_traffic(self._ledger, self._workload.inboxes, trims)
        report.print_problems(self._ledger.problems)
        if not self._ledger.problems:
            say("Nothing was lost, duplicated or out of order.")
