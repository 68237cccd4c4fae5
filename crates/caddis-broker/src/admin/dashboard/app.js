// The shell: navigation, logging in, and notices about the broker as a whole.

import { hasToken, renewable, setToken } from "./api.js";
import { bansView } from "./bans.js";
import { clientView } from "./client.js";
import { clientsView } from "./clients.js";
import { clusterView } from "./cluster.js";
import { fill, h, plain } from "./dom.js";
import { eventsView } from "./events.js";
import { explainView } from "./explain.js";
import { clip, clock, sentence } from "./format.js";
import { icon } from "./icons.js";
import { loginView } from "./login.js";
import { overviewView } from "./overview.js";
import { publishView } from "./publish.js";
import { retainedView } from "./retained.js";
import { forgetTopics, topicsView } from "./topics.js";
import { startVitals, vitals, watchVitals } from "./vitals.js";
import { button, name, notice, route } from "./widgets.js";

const CLUSTER = { path: "cluster", title: "Cluster", build: clusterView };

// A view takes the address's parameters and a signal that aborts when it is left.
const VIEWS = [
  { path: "overview", title: "Overview", build: overviewView },
  { path: "clients", title: "Clients", build: clientsView },
  { path: "client", title: "Client", build: clientView, under: "clients" },
  { path: "topics", title: "Topics", build: topicsView },
  { path: "retained", title: "Retained", build: retainedView, under: "topics" },
  { path: "events", title: "Events", build: eventsView },
  { path: "publish", title: "Publish", build: publishView },
  { path: "explain", title: "Explain", build: explainView },
  { path: "bans", title: "Bans", build: bansView },
  CLUSTER,
];

const byId = (id) => document.getElementById(id);
const main = byId("view");
const forever = new AbortController().signal;
const newSession = renewable(forever);
const newView = renewable(forever);
// Views wait for the first answer, so that none flashes up before the login form.
let stage = "starting";
let shown = null;

function mount(title, build) {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  document.title = `${plain(title)} · Caddis`;
  document.body.dataset.stage = stage;
  byId("log-out").hidden = !hasToken();
  main.replaceChildren(h("div.stack", build(newView())));
  scrollTo(0, 0);
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

const isOffered = (view) => view !== CLUSTER || Boolean(vitals.cluster ?? vitals.overview?.cluster);

function wanted() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  // Until a cluster has an owner, nothing else can be shown.
  if (!vitals.overview) return { view: CLUSTER, params: new URLSearchParams() };
  const view = VIEWS.find((each) => each.path === path && isOffered(each)) ?? VIEWS[0];
  return { view, params: new URLSearchParams(query) };
}

function navigate() {
  if (stage !== "in") return;
  const { view, params } = wanted();
  shown = view;
  for (const link of byId("nav").children) {
    link.ariaCurrent = link.hash === route(view.under ?? view.path) ? "page" : null;
  }
  mount(clip(params.get("id") ?? view.title, 60), (signal) => view.build(params, signal));
  showVitals();
}

function start() {
  stage = "starting";
  startVitals(newSession());
}

function logOut(words) {
  if (stage === "out") return;
  stage = "out";
  newSession();
  setToken(null);
  forgetTopics();
  mount("Log in", () => loginView(words, start));
  showVitals();
}

function notices({ error, overview, answeredAt, cluster, clusterError }) {
  if (error && cluster && !clusterError) {
    const details = shown !== CLUSTER && h("a", { href: route("cluster") }, "See the cluster");
    return notice("bad", "The cluster is not serving.", sentence(error.message), details);
  }
  if (error) {
    const stale = answeredAt && ` What you see is from ${clock(answeredAt)}.`;
    const retry = button("Try now", () => vitals.refresh());
    if (error.status) return notice("bad", "The broker refuses.", sentence(error.message), retry);
    return notice("bad", "The broker is unreachable.", ["Still trying.", stale], retry);
  }
  const { storage, draining, unanswered = [] } = overview ?? {};
  const missing = `No answer came from these partitions: ${unanswered.join(", ")}.`;
  const manage = h("a", { href: route("bans") }, "Manage");
  const target = draining?.server && ["Clients are sent to ", name(draining.server), "."];
  return [
    storage?.failure && notice("bad", "Storage has failed.", sentence(storage.failure)),
    unanswered.length > 0 && notice("warn", "Figures and lists are incomplete.", missing),
    draining && notice("warn", "The broker is draining.", target, manage),
  ];
}

function showVitals() {
  const { overview, cluster } = vitals;
  const error = shown === CLUSTER ? vitals.clusterError : vitals.error;
  const isDown = stage !== "out" && error !== null;
  const isKnown = Boolean(overview ?? cluster);
  fill(byId("notices"), stage !== "out" && notices(vitals));
  main.classList.toggle("stale", isDown);
  byId("link").className = `dot ${isDown ? "bad" : isKnown ? "good" : ""}`;
  fill(byId("link"), isDown ? "No contact" : isKnown ? "Live" : "Connecting");
  byId("nav").querySelector(`[href="${route("cluster")}"]`).hidden = !isOffered(CLUSTER);
  // The cluster's view may have stood in for another, or the other way round.
  const isWrongView = (shown === CLUSTER) !== (wanted().view === CLUSTER);
  if (stage === "starting" ? isKnown : stage === "in" && isWrongView) {
    stage = "in";
    navigate();
  }
}

function showTheme() {
  const other = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  byId("theme").title = byId("theme").ariaLabel = `Switch to the ${other} theme`;
  fill(byId("theme"), icon(other));
}

const navLink = ({ path, title }) => h("a", { href: route(path) }, icon(path), title);
fill(byId("nav"), VIEWS.filter((view) => !view.under).map(navLink));
fill(byId("log-out"), icon("leave"));
byId("log-out").addEventListener("click", () => logOut());
byId("skip").addEventListener("click", () => main.focus());
byId("theme").addEventListener("click", () => dispatchEvent(new Event("themetoggle")));
addEventListener("themechange", showTheme);
addEventListener("hashchange", navigate);
addEventListener("unauthorized", () => logOut(hasToken() && "The token is no longer accepted."));

showTheme();
watchVitals(forever, showVitals);
start();
