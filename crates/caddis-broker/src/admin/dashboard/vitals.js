// Polls the overview under every view. That finds an outage, and gives the charts their past.

import { get, poll } from "./api.js";

export const HISTORY_SECONDS = 900;

export const sum = (counts) => Object.values(counts).reduce((total, each) => total + each, 0);

const COUNTERS = {
  messagesIn: (overview) => overview.messages_received,
  messagesOut: (overview) => overview.messages_sent,
  bytesIn: (overview) => overview.bytes_received,
  bytesOut: (overview) => overview.bytes_sent,
  drops: (overview) => sum(overview.drops),
  refusals: (overview) => sum(overview.refusals),
};

/** A sample with a time and nothing else marks a gap. `refresh` polls at once. */
export const vitals = { overview: null, error: null, answeredAt: null, samples: [], refresh() {} };

const changes = new EventTarget();
let previous = null;

export function watchVitals(signal, show) {
  changes.addEventListener("change", show, { signal });
  show();
}

function record(sample) {
  const { samples } = vitals;
  samples.push(sample);
  while (samples[0].at < sample.at - HISTORY_SECONDS * 1000) samples.shift();
  changes.dispatchEvent(new Event("change"));
}

function show(overview) {
  const tick = performance.now();
  const at = Date.now();
  Object.assign(vitals, { overview, error: null, answeredAt: at });
  // A restart sets the counters back.
  if (previous && overview.uptime_seconds < previous.overview.uptime_seconds) previous = null;
  const seconds = previous && (tick - previous.tick) / 1000;
  if (previous && seconds < 0.5) {
    // Too short a time gives a wild rate.
    changes.dispatchEvent(new Event("change"));
    return;
  }
  const sample = { at, connected: overview.clients_connected, offline: overview.sessions_offline };
  for (const [name, read] of previous ? Object.entries(COUNTERS) : []) {
    sample[name] = Math.max(0, read(overview) - read(previous.overview)) / seconds;
  }
  previous = { overview, tick };
  record(sample);
}

function fail(error) {
  vitals.error = error;
  previous = null;
  record({ at: Date.now() });
}

export function startVitals(signal) {
  vitals.error = null;
  const load = () => get("overview");
  vitals.refresh = poll(signal, { every: 1000, load, show, fail, whileHidden: true });
}
