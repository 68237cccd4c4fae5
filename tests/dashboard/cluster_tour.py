"""The dashboard's cluster page, against a mock API that can be in any state at once."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any

from chromium import ENTER, Browser, chromium
from dashboard_tour import ID, MARKUP, SHOWN_ID, expect

FILES = Path(__file__).parents[2] / "crates/caddis-broker/src/admin/dashboard"
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
TOKEN = "a-token-for-the-mock"
COUNTS = """clients_connected sessions_offline subscriptions connections messages_received
    messages_sent bytes_received bytes_sent retained_messages retained_bytes queued_messages
    queued_bytes inflight_messages memory_used_bytes uptime_seconds"""


def node(name: str, role: str, **rest: object) -> dict[str, object]:
    usual = {"version": "0.1.0", "lag": 0, "relayed_clients": 0, "server": "n1", "trouble": None}
    return {"name": name, "role": role, "last_heard_ms": 10, "access_differs": False} | usual | rest


def healthy() -> dict[str, Any]:
    engine = {"server": "n1", "version": "2.10.27", "leader": "n2", "replicas": 3}
    moved = {"moved_at": "2026-01-01T00:00:00Z", "moved_because": "c was silent"}
    return {
        "name": "caddis",
        "node": "b",
        "format": 1,
        "trouble": None,
        "engine": engine | {"replicas_current": 3, "log_bytes": 2048, "log_entries": 120},
        "partitions": [{"number": 0, "owner": "a", "epoch": 3, "sequence": 123} | moved],
        "nodes": [node("a", "owner"), node("b", "standby", lag=2, relayed_clients=1500)],
    }


class Mock(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.cluster: dict[str, Any] | None = None
        self.url = f"http://127.0.0.1:{self.server_port}/"
        Thread(target=self.serve_forever, daemon=True).start()

    def answer(self, route: str) -> tuple[int, object]:
        cluster = self.cluster
        if route == "cluster" and cluster:
            return 200, cluster
        if cluster and cluster["partitions"][0]["owner"] is None:
            return 503, {"error": "no node owns the broker"}
        if route == "overview":
            causes: dict[str, object] = {"drops": {}, "refusals": {}, "disconnects": {}}
            name = cluster["name"] if cluster else None
            about: dict[str, object] = {"version": "0.1.0", "listeners": [], "cluster": name}
            return 200, dict.fromkeys(COUNTS.split(), 0) | causes | about
        return (200, {"samples": []}) if route == "overview/history" else (404, {"error": "none"})


class Handler(BaseHTTPRequestHandler):
    server: Mock

    def do_GET(self) -> None:
        if not self.path.startswith("/api/v1/"):
            file = FILES / (Path(self.path).name or "index.html")
            status, kind, body = 200, TYPES[file.suffix], file.read_bytes()
        elif self.headers["Authorization"] != f"Bearer {TOKEN}":
            status, kind, body = 401, "application/json", b'{"error": "send the token"}'
        else:
            status, answer = self.server.answer(self.path.removeprefix("/api/v1/"))
            kind, body = "application/json", json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Tour:
    def __init__(self, page: Browser, mock: Mock) -> None:
        self.page, self.mock = page, mock

    def excuse(self, *statuses: int) -> None:
        """Chromium logs each failed request, even one that the page handles."""
        words = [f"status of {status}" for status in statuses]
        expect([each for each in self.page.complaints() if not any(w in each for w in words)], [])

    def see_no_cluster_on_a_single_broker(self) -> None:
        self.page.command("url", url=f"{self.mock.url}#/cluster")
        self.page.fill("[name=token]", TOKEN + ENTER)
        self.page.find("h1", "Overview")
        expect("Cluster" in str(self.page.evaluate("document.body.innerText")), False)
        self.excuse(401)

    def see_a_healthy_cluster(self) -> None:
        self.mock.cluster = healthy()
        self.page.click("#nav a", "Cluster")
        self.page.find("tr:has(.badge.good)", "Owner")
        for words in ("Serves this page", "2 entries", "1,500"):
            self.page.find("tr:has(.badge.info)", words)
        for words in ("c was silent", "3 of 3 current", "2.10.27", "120 entries, 2 KiB"):
            self.page.find(".facts", words)
        self.page.find("body:not(:has(.notice))")
        self.excuse()

    def see_trouble_as_text(self) -> None:
        cluster = healthy()
        cluster["name"] = cluster["trouble"] = MARKUP
        cluster["partitions"][0] |= {"owner": ID, "moved_because": MARKUP}
        cluster["engine"] |= {"server": MARKUP, "version": MARKUP, "replicas_current": 2}
        cluster["nodes"] += [
            node(ID, "catching_up", access_differs=True, trouble=MARKUP, version=MARKUP),
            node("__proto__", "lost", last_heard_ms=125_000),
        ]
        self.mock.cluster = cluster
        self.page.find(".notice.bad", MARKUP)
        self.page.find(".notice.warn", SHOWN_ID)
        self.page.find("tr:has(.badge.bad)", "heard 2 min ago")
        self.page.find(".facts .badge.warn", "2 of 3 current")
        expect(self.page.evaluate("document.querySelectorAll('#page img').length"), 0)
        self.excuse()

    def lose_the_owner(self) -> None:
        self.page.click("#nav a", "Overview")
        cluster = healthy()
        cluster["partitions"][0] |= {"owner": None, "moved_at": None, "moved_because": None}
        cluster["engine"] |= {"server": None, "version": None, "leader": None}
        self.mock.cluster = cluster
        self.page.find("#notices", "No node owns the broker.")
        self.page.find("main.stale h1", "Overview")
        self.page.click("#notices a", "See the cluster")
        self.page.find("main:not(.stale) .badge.bad", "No owner")
        self.excuse(503)

    def log_in_with_no_owner(self) -> None:
        self.page.click("#log-out")
        self.page.command("url", url=self.mock.url)
        self.page.fill("[name=token]", f"wrong{ENTER}")
        self.page.find(".problem", "not accepted")
        self.page.fill("[name=token]", TOKEN + ENTER)
        self.page.find(".badge.bad", "No server")
        self.page.command("refresh")
        self.page.find(".badge.bad", "No server")
        self.excuse(401, 503)

    def lose_the_node(self) -> None:
        self.page.set_offline(True)
        self.page.find("#notices", "unreachable")
        self.page.find("main.stale h1", "Cluster")
        self.page.set_offline(False)
        self.page.find("#notices", "not serving")
        self.page.complaints()

    def get_the_overview_once_there_is_an_owner(self) -> None:
        self.mock.cluster = healthy()
        self.page.find("h1", "Overview")
        self.page.find("#page:has(#notices:empty)")
        self.excuse(503)

    def run(self) -> None:
        for step in (
            self.see_no_cluster_on_a_single_broker,
            self.see_a_healthy_cluster,
            self.see_trouble_as_text,
            self.lose_the_owner,
            self.log_in_with_no_owner,
            self.lose_the_node,
            self.get_the_overview_once_there_is_an_owner,
        ):
            print(step.__name__, flush=True)
            step()


if __name__ == "__main__":
    with chromium() as page:
        Tour(page, Mock()).run()
    print("tour passed")
