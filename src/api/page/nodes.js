// A cluster's nodes: the link to each, and what it is the home of.

import { card, element, list, setText, table } from "./dom.js";
import { count, delay } from "./format.js";

export function nodes() {
  const [body, facts] = [element("tbody"), element("span", { class: "quiet" })];
  const draw = list(body, (site) => site.name, row);
  const headings = ["Node", "Link", "Round trip ", "Duties", "Home of groups ", "Members "];
  const node = card("nodes", "Nodes", element("div", { class: "scroller" }, table(headings, body)));
  node.firstChild.append(" ", facts);
  node.hidden = true;
  return {
    node,
    show({ cluster }) {
      node.hidden = !cluster;
      if (!cluster) return;
      const setting = cluster.cut_off === "hold" ? "grants nothing" : "arbitrates for its own members";
      setText(facts, `etcd ${cluster.etcd_reachable ? "answers" : "does not answer"} · when cut off, this node ${setting}`);
      // Among many, those that need attention stay in sight.
      const sites = cluster.nodes.toSorted((a, b) => (b.link === "down") - (a.link === "down"));
      draw(sites.map((site) => ({ ...site, duties: duties(site, cluster.posts) })));
    },
  };
}

// A text and its class.
function duties({ name, live }, posts) {
  const own = posts.find((post) => post.name === name);
  const others = posts.filter((post) => post.holder === name && post !== own && !post.vacant);
  if (!own || own.vacant) return ["Vacant", "dot bad"];
  if (own.holder !== name) return [`${live ? "Still with" : "Taken over by"} ${own.holder}`, "dot bad"];
  return others.length ? [`Stands in for ${others.map((post) => post.name).join(", ")}`, "dot warn"] : ["Its own", ""];
}

const LINKS = { own: ["This node", "quiet"], up: ["Up", "dot good"], down: ["Down", "dot bad"] };

function row({ name }) {
  const [facts, link, duty] = [element("span", { class: "quiet" }), element("td"), element("td")];
  const [roundTrip, groups, members] = [0, 1, 2].map(() => element("td", { class: "number" }));
  return {
    node: element("tr", {}, element("th", { scope: "row" }, name, " ", facts), link, roundTrip, duty, groups, members),
    update(site) {
      setText(facts, `· ${site.addresses.video} · ${site.version}`);
      setText(link, ...LINKS[site.link]);
      setText(roundTrip, site.round_trip_ms === null ? "–" : delay(Math.max(1, site.round_trip_ms * 1000)));
      setText(duty, ...site.duties);
      setText(groups, count(site.groups));
      setText(members, count(site.members));
    },
  };
}
