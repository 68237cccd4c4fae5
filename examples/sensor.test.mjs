// Run: caddis test -- node --test examples/sensor.test.mjs
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { test } from "node:test";

async function post(route, body) {
  const url = `${process.env.CADDIS_ADMIN_URL}/api/v1/${route}`;
  const response = await fetch(url, { method: "POST", body: JSON.stringify(body) });
  const text = await response.text();
  assert.ok(response.ok, text); // After a failed wait, this says what did happen.
  return text && JSON.parse(text);
}

test("the sensor reports, and raises no alarm", async () => {
  await post("test/reset", {});
  // It stands for the code under test, which finds the broker in MQTT_URL.
  spawn("caddis", ["pub", "sensor/state", '{"celsius": 21.5}', "--retain"]);

  const message = await post("test/wait", { for: "message", topic: "sensor/+", json: { celsius: 21.5 } });
  assert.equal(message.retain, true);
  await post("test/wait", { for: "message", topic: "alarms/#", absent: true });
});
