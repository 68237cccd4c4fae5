// The form that publishes a message.

import { ApiError, request } from "./api.js";
import { toast } from "./dialogs.js";
import { h } from "./dom.js";
import { QOS, checkbox, field, form, input, select, submitButton, textarea } from "./forms.js";
import { button, card, heading, name, route } from "./widgets.js";

const FORMATS = [["text", "Text"], ["json", "JSON"], ["hex", "Hex"], ["base64", "Base64"]];

function encode({ payload, format }) {
  const wrong = (words) => new ApiError(400, words, "payload");
  if (format === "hex") {
    const digits = payload.replace(/\s/g, "");
    if (digits.length % 2 || /[^0-9a-f]/i.test(digits)) throw wrong("is not pairs of hex digits");
    const raw = digits.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16)));
    return { payload_base64: btoa(raw) };
  }
  try {
    if (format === "base64") return { payload_base64: btoa(atob(payload)) };
    if (format === "json") JSON.parse(payload);
  } catch (error) {
    throw wrong(format === "json" ? `is not JSON (${error.message})` : "is not base64");
  }
  return { payload };
}

/** With `subscriber`, an explanation is about that client. */
export function publishForm({ topic, subscriber }) {
  const topicInput = input("topic", { value: topic, required: true, placeholder: "garden/air" });
  const payloadInput = textarea("payload", { rows: 5, placeholder: '{"celsius": 21.5}' });
  const retainHint = "An empty retained message deletes the one on its topic.";
  const fields = [
    field("Topic", topicInput, subscriber !== undefined && "Other subscribers get it too."),
    field("Payload", payloadInput),
    h("div.pair", field("Format", select("format", FORMATS)), field("QoS", select("qos", QOS))),
    checkbox("retain", h("span", "Retain", h("small", retainHint))),
  ];

  async function submit(values) {
    const body = { topic: values.topic, qos: Number(values.qos), retain: values.retain };
    await request("POST", "publish", { body: { ...body, ...encode(values) } });
    toast("Published to ", name(values.topic, 80));
  }

  const explain = button("Who would get it?", () => {
    const { qos, retain } = element.elements;
    const message = { topic: topicInput.value, qos: qos.value, retain: retain.checked };
    if (topicInput.reportValidity()) location.hash = route("explain", { ...message, subscriber });
  });
  const element = form(fields, [submitButton("Publish"), explain], submit);

  return {
    element,
    // A default gives way to whatever the user has typed.
    suggest: (text) => (topicInput.defaultValue ||= text),
    aimAt(text) {
      topicInput.value = topicInput.defaultValue = text;
      payloadInput.focus();
    },
  };
}

export function publishView(params) {
  return [
    heading("Publish", "Send a message from the broker itself."),
    h("div.narrow", card(null, publishForm({ topic: params.get("topic") }).element)),
  ];
}
