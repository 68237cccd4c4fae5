"""An operator's tour of the dashboard. Usage: dashboard_tour.py URL MQTT_PORT TOKEN."""

import json
import re
import sys
from queue import Queue

from chromium import DOWN, ENTER, ESCAPE, PATIENCE, Browser, chromium
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

MARKUP = """<img src=x onerror="alert('&amp;')">"""
# What is sent, and how the page must show it.
ID, SHOWN_ID = f"{MARKUP}\x1b[31m\u202e/../?#%", MARKUP + r"\x1b[31m\u{202e}/../?#%"
PAYLOAD, SHOWN_PAYLOAD = f"{MARKUP}\x1b[2J\x07", MARKUP + r"\x1b[2J\x07"
ADMINISTRATIVE_ACTION = 0x98


def expect(found: object, wanted: object) -> None:
    """Unlike `assert`, this cannot be turned off."""
    if found != wanted:
        raise AssertionError(f"expected {wanted!r}, but got {found!r}")


class Device:
    """A connected client with one subscription."""

    def __init__(self, port: int, client_id: str, topic_filter: str) -> None:
        self.messages: Queue[MQTTMessage] = Queue()
        self.endings: Queue[int] = Queue()
        grants: Queue[object] = Queue()
        self.client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=client_id,
            protocol=MQTTProtocolVersion.MQTTv5,
            reconnect_on_failure=False,
        )
        client.on_subscribe = lambda _c, _u, _id, reasons, _p: grants.put(reasons)
        client.on_message = lambda _c, _u, message: self.messages.put(message)
        client.on_disconnect = lambda _c, _u, _flags, reason, _p: self.endings.put(reason.value)
        client.will_set("wills/<u>", PAYLOAD)
        client.connect("127.0.0.1", port, keepalive=45)
        client.loop_start()
        client.subscribe(topic_filter, 1)
        grants.get(timeout=PATIENCE)

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        self.client.publish(topic, payload, 1, retain).wait_for_publish(PATIENCE)


class Tour:
    def __init__(self, page: Browser, url: str, port: int, token: str) -> None:
        self.page, self.url, self.port, self.token = page, url, port, token

    def go(self, view: str) -> None:
        self.page.click("#nav a", view)
        self.page.find("h1", view)

    def confirm(self, verb: str) -> None:
        self.page.click("main button", verb)
        self.page.click("dialog button", verb)
        self.page.find("body:not(:has(dialog))")

    def excuse(self, words: str) -> None:
        """Chromium logs each failed request, even one that the page handles."""
        expect([each for each in self.page.complaints() if words not in each], [])

    def log_in(self) -> None:
        self.page.command("url", url=self.url)
        self.page.fill("[name=token]", f"wrong{ENTER}")
        self.page.find(".problem", "not accepted")
        self.page.fill("[name=token]", self.token + ENTER)
        self.page.find("h1", "Overview")
        self.page.command("refresh")
        self.page.find("h1", "Overview")
        self.excuse("status of 401")

    def see_a_client_appear(self) -> None:
        self.go("Clients")
        self.page.find(".empty", "No clients yet")
        self.device = Device(self.port, ID, "orders/<b>/+")
        self.page.find("tbody a", SHOWN_ID)

    def keep_the_focus_through_a_refresh(self) -> None:
        self.page.evaluate("document.querySelector('tbody a').focus()")
        self.others = {name: Device(self.port, name, "other") for name in ("..", "__proto__")}
        self.page.find(".pager", "3 clients")
        self.page.press(ENTER)
        self.page.find("h1", SHOWN_ID)

    def publish_to_it(self) -> None:
        self.page.find("tbody", "orders/<b>/+")
        for fact in ("45 s", "wills/<u>", SHOWN_PAYLOAD):
            self.page.find(".facts", fact)
        self.page.click("[name=packets]")
        self.page.find(".events:not([aria-busy])")
        self.page.fill("[name=payload]", MARKUP)
        self.page.click("main button", "Publish")
        message = self.device.messages.get(timeout=PATIENCE)
        expect((message.topic, message.payload.decode()), ("orders/<b>/test", MARKUP))
        self.page.find(".events li", "↓ PUBLISH")

    def watch_topics(self) -> None:
        self.device.publish("__proto__/<i>", PAYLOAD, retain=True)
        self.go("Topics")
        self.page.click("[role=treeitem]", SHOWN_PAYLOAD)
        self.page.find(".payload", SHOWN_PAYLOAD)
        self.device.publish("live", '{"id":12345678901234567890}')
        self.page.find("[role=treeitem]", "live")
        self.page.press(DOWN)
        self.page.find(".payload", '"id": 12345678901234567890')
        self.page.click(".segments label", "Hex")
        self.page.find(".payload", "7b 22 69 64")
        self.page.click(".segments label", "JSON")

    def search_and_follow_a_value(self) -> None:
        self.page.fill("[type=search]", "KITCH")
        self.page.find(".empty", "No topic has this text")
        self.device.publish("home/kitchen", '{"air":{"celsius":-3.5},"on":true}', retain=True)
        self.page.click("[role=treeitem]", "kitchen")
        for celsius in (1, 2, 7.25):
            self.device.publish(
                "home/kitchen", json.dumps({"air": {"celsius": celsius}, "on": True})
            )
        self.page.find(".changes", "air.celsius 2 → 7.25")
        self.page.find(".legend", "7.25")
        self.page.find(".values", "-4")
        self.page.click(".recent button", "-3.5")
        self.page.find(".payload", '"celsius": -3.5')
        self.page.click("main button", "Show the latest")

    def miss_nothing_while_paused_or_elsewhere(self) -> None:
        self.page.click("main button", "Pause")
        self.device.publish("home/kitchen", "while paused")
        self.page.click("main button", "Resume")
        self.page.find(".payload", "while paused")
        self.page.click("main a", "Explain")
        self.page.find("h1", "Explain")
        self.device.publish("home/kitchen", "while away")
        self.page.command("back")
        self.page.find(".payload", "while away")
        self.page.find(".recent", "while paused")

    def load_long_payloads(self) -> None:
        for size, mark in ((400, "ordinary"), (400, "changed"), (3000, "huge")):
            self.device.publish(
                "home/kitchen", json.dumps({"list": ["x" * 1020] * size, "end": mark})
            )
            if size < 1024:
                self.page.find(".payload", f'"end": "{mark}"')
        self.page.find(".viewer small", "The first 1 KiB of 2.9 MiB")
        expect("Not JSON" in str(self.page.evaluate("document.body.innerText")), False)
        self.page.click("main button", "Download")
        expect(json.loads(self.page.download("home_kitchen.json"))["end"], "huge")
        self.page.find(".changes", 'end "changed" → "huge"')
        self.page.click("main button", "Previous")
        self.page.find(".payload", '"end": "huge"')

    def delete_and_tell_subscribers(self) -> None:
        listener = Device(self.port, "listener", "home/kitchen")
        listener.messages.get(timeout=PATIENCE)
        self.page.click("main button", "Delete retained")
        self.page.click("dialog [name=notify]")
        self.page.click("dialog button", "Delete")
        expect(listener.messages.get(timeout=PATIENCE).payload, b"")
        self.page.find("body:not(:has(dialog))")
        listener.client.disconnect()

    def find_a_topic_that_the_tree_has_no_room_for(self) -> None:
        deep = "/".join("x" * 100)
        for number in range(60):
            self.device.publish(f"crowd/{number}/{deep}", "x")
        self.page.fill("[type=search]", "crowd")
        self.page.find(".pager", "had no room")
        self.device.publish(f"needle/{deep}", "sharp", retain=True)
        self.page.fill("[type=search]", "needle")
        self.page.find("[role=treeitem]", "sharp")
        self.device.publish(f"needle/{deep}", "", retain=True)

    def delete_what_is_retained(self) -> None:
        self.page.click("main a", "Retained")
        self.page.click("tbody button", "__proto__/<i>")
        self.page.find("dialog .payload", SHOWN_PAYLOAD)
        self.page.press(ESCAPE)
        self.confirm("Delete")
        self.page.find(".empty", "Nothing is retained")
        self.page.click("main a", "Live")
        self.page.click("[role=treeitem]", SHOWN_PAYLOAD)
        self.page.find(".topic:has(button.danger[hidden]) .payload", SHOWN_PAYLOAD)

    def explain(self) -> None:
        self.go("Explain")
        self.page.fill("[name=topic]", f"orders/<b>/1{ENTER}")
        self.page.find("tr:has(.badge.good)", SHOWN_ID)
        expect(re.findall(r"(?i)\bsent\b", str(self.page.evaluate("document.body.innerText"))), [])
        self.device.publish("$SYS/mine", "x")
        self.page.fill("[name=topic]", f"$SYS/mine{ENTER}")
        self.page.find("tr:has(.badge.warn)", "Publish refused")
        self.page.fill("[name=topic]", f"/orders/<b>/1{ENTER}")
        self.page.find(".card", "Near misses")

    def disconnect_it(self) -> None:
        self.page.click("tbody a", SHOWN_ID)
        self.confirm("Disconnect")
        expect(self.device.endings.get(timeout=PATIENCE), ADMINISTRATIVE_ACTION)
        self.page.find(".facts", "Last disconnect")
        self.go("Events")
        self.page.find(".events li:has(.badge.warn)", SHOWN_ID)

    def ban_clients_with_awkward_ids(self) -> None:
        for name, device in self.others.items():
            self.go("Clients")
            self.page.click("tr:has(.badge.good) a", name)
            self.page.find("h1", f"{name} Connected")
            self.confirm("Ban")
            expect(device.endings.get(timeout=PATIENCE), ADMINISTRATIVE_ACTION)

    def lift_the_bans(self) -> None:
        self.go("Bans")
        self.confirm("Lift")
        self.confirm("Lift")
        self.page.find(".empty", "Nobody is banned")

    def drain(self) -> None:
        self.page.fill("[name=server]", "elsewhere.test:1883")
        self.confirm("Drain")
        self.page.find("#notices", "elsewhere.test:1883")
        self.page.click("main button", "Stop draining")
        self.page.find("#notices:empty")

    def lose_the_broker_and_find_it_again(self) -> None:
        self.go("Overview")
        self.page.command("refresh")
        # Of all the messages so far, this page has seen none.
        self.page.find("svg[aria-label^='Messages a second']:not([aria-label*='at most 0 '])")
        self.page.set_offline(True)
        self.page.find("#notices", "unreachable")
        self.page.set_offline(False)
        self.page.find("#notices:empty")
        self.excuse("ERR_INTERNET_DISCONNECTED")

    def log_out(self) -> None:
        self.page.click("#log-out")
        self.page.find("h1", "Log in")
        expect(self.page.evaluate("sessionStorage.length"), 0)

    def run(self) -> None:
        for step in (
            self.log_in,
            self.see_a_client_appear,
            self.keep_the_focus_through_a_refresh,
            self.publish_to_it,
            self.watch_topics,
            self.search_and_follow_a_value,
            self.miss_nothing_while_paused_or_elsewhere,
            self.load_long_payloads,
            self.delete_and_tell_subscribers,
            self.find_a_topic_that_the_tree_has_no_room_for,
            self.delete_what_is_retained,
            self.explain,
            self.disconnect_it,
            self.ban_clients_with_awkward_ids,
            self.lift_the_bans,
            self.drain,
            self.lose_the_broker_and_find_it_again,
            self.log_out,
        ):
            print(step.__name__, flush=True)
            step()
            expect(self.page.complaints(), [])
            expect(self.page.evaluate("document.querySelectorAll('#page img').length"), 0)


if __name__ == "__main__":
    url, port, token = sys.argv[1:]
    with chromium() as page:
        Tour(page, url, int(port), token).run()
    print("tour passed")
