// Polls the relay, hands each reply to the panels, and says when what they show is stale.
//
// A panel is a function of `refresh` that returns its `node` and `show(overview, rates)`. It may also
// have `query()`, its parameters for /v1/overview, and `load()`, which fetches what else it needs
// and returns a function that shows that.

import { alarms } from "./alarms.js";
import { Refusal, request, token } from "./api.js";
import { setText } from "./dom.js";
import { group } from "./group.js";
import { groups } from "./groups.js";
import { nodes } from "./nodes.js";
import { plots } from "./plots.js";
import { ratesBetween } from "./rates.js";
import { showSummary } from "./summary.js";
import { workers } from "./workers.js";

const PANELS = [alarms, plots, workers, nodes, groups, group];
const INTERVAL_MS = 1000;

const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");
const panels = PANELS.map((panel) => panel(refresh));
main.append(...panels.map((panel) => panel.node));

let timer, lastHeard, lastTraffic;
let isPolling = false;
let isOutdated = false;

// Polls at once. A reply that is under way answers an older question, and is passed over.
async function refresh() {
  clearTimeout(timer);
  isOutdated = true;
  if (isPolling) return;
  isPolling = true;
  while (isOutdated) {
    isOutdated = false;
    await poll().catch(fail);
  }
  isPolling = false;
  if (byId("sign-in").hidden) timer = setTimeout(refresh, INTERVAL_MS);
}

async function poll() {
  const query = Object.assign({}, ...panels.map((panel) => panel.query?.()));
  const [overview, ...loaded] = await Promise.all([
    request("GET", ["overview"], query),
    ...panels.map((panel) => panel.load?.()),
  ]);
  if (isOutdated) return;
  lastHeard = new Date();
  setState("live", "Live");
  showSummary(overview);
  const rates = measure(overview.traffic);
  for (const panel of panels) panel.show(overview, rates);
  for (const show of loaded) show?.();
}

// Null after a restart, and while too little time has passed for a steady figure.
function measure(traffic) {
  const before = lastTraffic;
  const elapsed = traffic.uptime_ms - (before?.uptime_ms ?? Infinity);
  if (elapsed >= 0 && elapsed < INTERVAL_MS * 0.8) return null;
  lastTraffic = traffic;
  return elapsed > 0 ? ratesBetween(before, traffic) : null;
}

function fail(error) {
  if (error.status === 401 || error.status === 403) return askForToken(error);
  const cause = error instanceof Refusal ? `The relay refuses to answer: ${error.message}.` : "The relay cannot be reached.";
  const age = lastHeard ? `What you see is from ${lastHeard.toLocaleTimeString("en-GB")} and may be wrong. ` : "";
  setText(byId("stale"), `${cause} ${age}Trying again.`);
  setState("stale", "No connection");
  document.title = "No connection · mcrelay";
  lastTraffic = undefined;
}

function askForToken(refusal) {
  // What an earlier token showed must not stay in the page.
  if (lastHeard) return signOut();
  const cause = refusal.status === 401 ? "That token is wrong." : refusal.message;
  setText(byId("refused"), token.get() || refusal.status === 403 ? cause : "");
  token.forget();
  setState("locked", "Locked");
  byId("token").focus();
}

function signOut() {
  token.forget();
  location.reload();
}

function setState(state, label) {
  document.body.className = state;
  setText(byId("connection"), label);
  byId("stale").hidden = state !== "stale";
  byId("sign-in").hidden = state !== "locked";
  byId("forget").hidden = !token.get();
  main.hidden = !lastHeard;
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const entered = byId("token").value.trim();
  byId("token").value = "";
  // Anything else cannot go into a header.
  if (!/^[ -~]+$/.test(entered)) return setText(byId("refused"), "A token has only ASCII characters.");
  token.set(entered);
  refresh();
});
byId("forget").addEventListener("click", signOut);
addEventListener("hashchange", refresh);
// A hidden tab's timers run seldom.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
