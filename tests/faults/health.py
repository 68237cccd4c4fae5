"""Asks the nodes and the NATS servers whether the cluster is whole, and who leads it."""

import asyncio
import json
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from typing import Any

from network import NATS, NODES, Host
from servers import ADMIN_PORT, ADMIN_TOKEN, MONITOR_PORT

LOG_STREAM = "caddis-log-0"
JSZ = "/jsz?accounts=true&streams=true"

Json = dict[str, Any]


class Unhealthy(Exception):
    pass


@dataclass(frozen=True)
class Health:
    owner: Host
    # That of the log's stream.
    leader: Host
    first_sequence: int


def get(host: Host, path: str) -> bytes:
    port = ADMIN_PORT if host in NODES else MONITOR_PORT
    try:
        with closing(HTTPConnection(host.address, port, timeout=3)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {ADMIN_TOKEN}"})
            response = connection.getresponse()
            body = response.read()
    except (OSError, HTTPException) as error:
        raise Unhealthy(f"{host.name} {path}: {error}") from None
    if response.status != 200:
        raise Unhealthy(f"{host.name} {path}: {response.status} {body.decode().strip()}")
    return body


def streams_of(jsz: Json) -> dict[str, Json]:
    accounts = jsz.get("account_details") or []
    return {stream["name"]: stream for each in accounts for stream in each.get("stream_detail", [])}


def agreed(what: str, names: list[str | None], hosts: list[Host]) -> Host:
    for host in hosts:
        if set(names) == {host.name}:
            return host
    raise Unhealthy(f"no agreement on {what}: {names}")


def current_leader(group: str, views: dict[Host, Json]) -> Host:
    leader = agreed(f"the leader of {group}", [view.get("leader") for view in views.values()], NATS)
    replicas = views[leader].get("replicas") or []
    current = [each["name"] for each in replicas if each["current"] and not each.get("offline")]
    if len(current) < len(NATS) - 1:
        raise Unhealthy(f"{leader.name} leads {group}, and only {current} follow it")
    return leader


def check_meta_group() -> dict[Host, Json]:
    reports = {host: json.loads(get(host, JSZ)) for host in NATS}
    views = {host: jsz.get("meta_cluster") or {} for host, jsz in reports.items()}
    current_leader("the meta group", views)
    return reports


def check_streams() -> tuple[Host, int]:
    earlier = [streams_of(jsz) for jsz in check_meta_group().values()]
    now = {host: streams_of(json.loads(get(host, JSZ))) for host in NATS}
    leaders = {}
    for name in {LOG_STREAM}.union(*earlier):
        if lacking := [host.name for host in NATS if name not in now[host]]:
            raise Unhealthy(f"{name} is not on {lacking}")
        views = {host: now[host][name].get("cluster") or {} for host in NATS}
        leaders[name] = current_leader(name, views)
        # A leader may still call a replica current that has just lost its disk.
        goal = max(each[name]["state"]["last_seq"] for each in earlier if name in each)
        for host in NATS:
            if (last := now[host][name]["state"]["last_seq"]) < goal:
                raise Unhealthy(f"{host.name} has {name} up to {last} of {goal}")
    leader = leaders[LOG_STREAM]
    return leader, now[leader][LOG_STREAM]["state"]["first_seq"]


def check_nodes() -> Host:
    owners = []
    for host in NODES:
        get(host, "/healthz")
        view = json.loads(get(host, "/api/v1/cluster"))
        owners.append((view["partitions"][0]["owner"] or "").partition(".")[0])
        roles = {node["name"]: node["role"] for node in view["nodes"]}
        if sum(role in ("owner", "standby") for role in roles.values()) != len(NODES):
            raise Unhealthy(f"{host.name} sees the roles {roles}")
        for each in view["partitions"]:
            if not each["owner"] or not each["standbys"]:
                raise Unhealthy(f"{host.name} sees partition {each['number']} short of a node")
    return agreed("the owner", owners, NODES)


def check_share(host: Host) -> None:
    view = json.loads(get(host, "/api/v1/cluster"))
    owned = sum(each["owner"] == view["node"] for each in view["partitions"])
    if owned < len(view["partitions"]) // len(NODES):
        raise Unhealthy(f"{view['node']} owns only {owned} partitions")


async def check_cluster() -> Health:
    owner = await asyncio.to_thread(check_nodes)
    return Health(owner, *await asyncio.to_thread(check_streams))


def snapshot() -> str:
    """What every host says of itself, for the log of a run that has failed."""
    lines = []
    for host in NODES + NATS:
        try:
            body = get(host, "/api/v1/cluster" if host in NODES else JSZ)
            lines.append(f"{host.name}: {json.dumps(json.loads(body))}")
        except Unhealthy as error:
            lines.append(str(error))
    return "\n".join(lines)
