// Polls the overview under every view. That finds an outage, and gives the charts their past.

import { get, poll, renewable } from "./api.js";

export const HISTORY_SECONDS = 3600;

export const sum = (counts) => Object.values(counts).reduce((total, each) => total + each, 0);

const COUNTERS = {
  messagesIn: "messages_received",
  messagesOut: "messages_sent",
  bytesIn: "bytes_received",
  bytesOut: "bytes_sent",
  drops: "drops",
  refusals: "refusals",
};

// The overview has some counts by cause.
const total = (value) => (typeof value === "number" ? value : sum(value));

/** `figures` and `earlier` are overviews or the broker's own samples, `seconds` apart. */
function sampleOf(at, figures, earlier, seconds) {
  const sample = { at, connected: figures.clients_connected, offline: figures.sessions_offline };
  for (const [name, key] of earlier ? Object.entries(COUNTERS) : []) {
    sample[name] = Math.max(0, total(figures[key]) - total(earlier[key])) / seconds;
  }
  return sample;
}

/** A sample with a time and nothing else marks a gap. `refresh` polls at once. */
export const vitals = {
  overview: null,
  error: null,
  answeredAt: null,
  samples: [],
  cluster: null,
  clusterError: null,
  refresh() {},
};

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
  const sample = sampleOf(at, overview, previous?.overview, seconds);
  // A hidden page is polled seldom.
  if (!previous || seconds > 10) loadPast().catch(() => {});
  previous = { overview, tick };
  record(sample);
}

/** The broker's own samples take the place of those here, for as far back as they go. */
async function loadPast() {
  const { samples: all } = await get("overview/history");
  const now = Date.now();
  const past = all.slice(1).map((each, index) => {
    const seconds = (all[index].age_ms - each.age_ms) / 1000;
    return sampleOf(now - each.age_ms, each, all[index], Math.max(seconds, 0.5));
  });
  if (past.length === 0) return;
  const older = vitals.samples.filter(({ at }) => at < past[0].at);
  const newer = vitals.samples.filter((each) => each.at > past.at(-1).at && "drops" in each);
  vitals.samples = [...older, ...past, ...newer];
  changes.dispatchEvent(new Event("change"));
}

function fail(error) {
  vitals.error = error;
  previous = null;
  record({ at: Date.now() });
}

/** Gives a function that starts or stops a poll of the cluster, which answers when nothing else does. */
function clusterSwitch(signal) {
  const renew = renewable(signal);
  let isOn = false;
  const update = (news) => {
    Object.assign(vitals, news);
    changes.dispatchEvent(new Event("change"));
  };
  return function turn(on) {
    if (on === isOn) return;
    isOn = on;
    const own = renew();
    if (!on) return update({ cluster: null, clusterError: null });
    poll(own, {
      every: 1000,
      load: () => get("cluster"),
      show: (cluster) => update({ cluster, clusterError: null }),
      fail: (error) => (error.status === 404 ? turn(false) : update({ clusterError: error })),
    });
  };
}

export function startVitals(signal) {
  Object.assign(vitals, { overview: null, error: null, cluster: null, clusterError: null });
  const pollCluster = clusterSwitch(signal);
  // A single broker is not asked for its cluster, since the browser would log the 404.
  async function load() {
    try {
      const overview = await get("overview");
      pollCluster(Boolean(overview.cluster));
      return overview;
    } catch (error) {
      if (error.status === 503 && !vitals.overview) pollCluster(true);
      throw error;
    }
  }
  vitals.refresh = poll(signal, { every: 1000, load, show, fail, whileHidden: true });
}
