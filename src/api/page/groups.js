// The groups, with who transmits and who waits.

import { card, element, list, setText, table } from "./dom.js";
import { count, phrase, some } from "./format.js";
import { pager } from "./pager.js";
import { linkTo, selection } from "./selection.js";

export function groups(refresh) {
  const pages = pager("Search groups ( / )", refresh);
  const body = element("tbody");
  const draw = list(body, (group) => group.id, row);
  const empty = element("p", { class: "quiet" });
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input")) return;
    event.preventDefault();
    pages.search.select();
  });
  const scroller = element("div", { class: "scroller" }, table(["Group", "Transmitting", "Waiting", "Members "], body));
  return {
    node: card("groups", "Groups", pages.node, scroller, empty),
    query: pages.query,
    show({ groups, matches, group_count }) {
      draw(groups);
      pages.show(matches);
      const cause = group_count ? "No group fits the search." : "No groups yet. Define one in the config file, or with mcrelay ctl.";
      setText(empty, matches ? "" : cause);
    },
  };
}

export function showType(badge, type) {
  setText(badge, type === "normal" ? "" : phrase(type), `badge ${type}`);
}

function row({ id }) {
  const [name, badge] = [element("a", { href: linkTo({ group: id }) }), element("span")];
  setText(name, id);
  const [transmitting, waiting, members] = [element("td"), element("td"), element("td", { class: "number" })];
  const home = element("small", { class: "quiet" });
  const node = element("tr", {}, element("th", { scope: "row" }, name, " ", badge, home), transmitting, waiting, members);
  node.addEventListener("click", () => getSelection().isCollapsed && (location.hash = name.hash));
  return {
    node,
    update(group) {
      node.ariaCurrent = selection().group === id;
      showType(badge, group.type);
      setText(home, group.home ? `home ${group.home}` : "");
      const outside = (group.off_network ?? []).map(({ user }) => `${user} (off-network)`);
      const names = group.transmitters.map(({ member, flowing }) => (flowing ? member : `${member} (silent)`));
      const total = group.transmitter_count + outside.length;
      const state = group.transmitters.every(({ flowing }) => flowing) ? "dot good" : "dot warn";
      setText(transmitting, total ? some([...names, ...outside], total) : "–", total ? state : "quiet");
      const queue = some(group.queue.map(({ member }) => member), group.queue_length);
      setText(waiting, queue || "–", queue ? "" : "quiet");
      setText(members, count(group.member_count));
    },
  };
}
