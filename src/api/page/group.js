// The open group: its transmissions, and its members with their links.

import { Refusal, exchange, find } from "./api.js";
import { button, card, element, list, setText, table } from "./dom.js";
import { explanation } from "./explain.js";
import { count, counted, duration, phrase } from "./format.js";
import { showType } from "./groups.js";
import { pager } from "./pager.js";
import { linkTo, selection } from "./selection.js";

// Shares of lost packets from which a link counts as fair, and as poor.
const [FAIR, POOR] = [0.02, 0.1];

export function group(refresh) {
  const [name, badge, facts] = [element("bdi"), element("span"), element("span", { class: "quiet" })];
  const outcome = element("p", { id: "outcome", role: "status" });
  const [requests, members] = [element("ul", { id: "requests" }), element("tbody")];
  const pages = pager("Search members", refresh);
  const explained = explanation();
  const headings = ["Member", "Link", "Loss ", "Jitter ", "Round trip ", "Actions "];
  const content = element("div", {}, requests, outcome, pages.node, element("div", { class: "scroller" }, table(headings, members)));
  const node = card("group", name, explained.node, content);
  node.firstChild.append(" ", badge, " ", facts);
  node.firstChild.tabIndex = -1;
  let open = selection().group;
  let ownNode;

  async function act(method, group, member) {
    try {
      const { reply, unreachable } = await exchange(method, ["groups", group, "transmissions", member]);
      const done = { granted: "Granted", queued: "Queued" }[reply?.state] ?? "Ended";
      const doubt = unreachable ? ` No answer from node ${unreachable}: this may not hold there.` : "";
      setText(outcome, `${done} the request of ${member}.${doubt}`, doubt && "bad");
    } catch (error) {
      const cause = error instanceof Refusal ? `Refused for ${member}. ${error.message}` : `No answer: it is unknown whether this took effect for ${member}`;
      setText(outcome, `${cause}.`, "bad");
      outcome.scrollIntoView({ block: "nearest" });
    }
    refresh();
  }

  const keyOf = (group, ...rest) => JSON.stringify([group, ...rest]);
  const drawRequests = list(requests, (it) => keyOf(open, it.member, it.user), (it) => requestRow(open, it, act));
  const drawMembers = list(members, (it) => keyOf(open, it.id), (it) => memberRow(open, it, act, ({ node }) => node !== ownNode));

  function draw(view) {
    content.hidden = !view;
    setText(name, view ? open : open ? `There is no group ${open}` : "Choose a group to see its members", view ? "" : "quiet");
    showType(badge, view?.type ?? "normal");
    setText(facts, view ? `${counted(view.member_count, "member")} · ${view.transmitter_count} of ${view.max_transmitters} transmitting · ${count(view.queue_length)} waiting${view.home ? ` · home ${view.home}` : ""}` : "");
    drawRequests(view ? [...view.transmitters, ...(view.off_network ?? []), ...view.queue] : []);
    drawMembers(view?.members ?? []);
    if (view) pages.show(view.matches);
  }

  return {
    node,
    show: ({ cluster }) => (ownNode = cluster?.node),
    async load() {
      const { group, member } = selection();
      if (group !== open) {
        open = group;
        pages.reset();
        setText(outcome, "");
        // Until the reply, no button of the previous group may stay in reach.
        content.hidden = true;
        node.firstChild.focus();
      }
      const [view, explain] = await Promise.all([
        group && find(["groups", group, "overview"], pages.query()),
        explained.load(group, member),
      ]);
      return () => {
        draw(view);
        explain();
      };
    },
  };
}

function requestRow(group, { member, user }, act) {
  const [state, name, details] = [element("span"), element("bdi"), element("span", { class: "quiet" })];
  setText(name, member ?? user);
  const end = button("", () => act("DELETE", group, member));
  return {
    node: element("li", {}, state, name, details, user ? "" : end),
    update(it) {
      if (user) setText(state, "Off-network", "dot good");
      else if (it.position) setText(state, `Waiting ${it.position}`, "dot");
      else if (it.revoking) setText(state, "Pre-empted", "dot warn");
      else setText(state, it.flowing ? "Transmitting" : "Silent", it.flowing ? "dot good" : "dot warn");
      const parts = [
        it.urgency !== "normal" && phrase(it.urgency),
        `priority ${it.priority}`,
        !user && `for ${duration(it.elapsed_ms)}`,
        it.remaining_ms && `${duration(it.remaining_ms)} left`,
      ];
      setText(details, parts.filter(Boolean).join(" · "));
      label(end, it.position ? "Cancel" : "Revoke", member);
    },
  };
}

function memberRow(group, { id }, act, isElsewhere) {
  const [name, address, quality] = [element("bdi"), element("small", { class: "quiet" }), element("td")];
  setText(name, id);
  const [loss, jitter, roundTrip] = [0, 1, 2].map(() => element("td", { class: "number" }));
  let state;
  const toggle = button("", () => act(state ? "DELETE" : "PUT", group, id), { class: "toggle" });
  const explain = element("a", { class: "button", href: linkTo({ group, member: id }), title: "Why does this member see nothing?" });
  label(explain, "Explain", id);
  const actions = element("td", { class: "number" }, explain, " ", toggle);
  const node = element("tr", {}, element("th", { scope: "row" }, name, address), quality, loss, jitter, roundTrip, actions);
  const milliseconds = (value) => (value === undefined ? "–" : `${value.toFixed(value < 10 ? 1 : 0)} ms`);
  return {
    node,
    update({ link, role, video, ...member }) {
      state = member.state;
      node.ariaCurrent = selection().member === id;
      setText(address, [video, member.node && `node ${member.node}`, role !== "both" && role.replace("_", " ")].filter(Boolean).join(" · "));
      if (!link) setText(quality, role === "send_only" ? "–" : isElsewhere(member) ? `See node ${member.node}` : "No reports", "quiet");
      else if (link.loss >= POOR) setText(quality, "Poor", "dot bad");
      else setText(quality, ...(link.loss >= FAIR ? ["Fair", "dot warn"] : ["Good", "dot good"]));
      setText(loss, link ? `${(link.loss * 100).toFixed(1)}%` : "–");
      setText(jitter, milliseconds(link?.jitter_ms));
      setText(roundTrip, milliseconds(link?.round_trip_ms));
      label(toggle, { granted: "Revoke", queued: "Cancel" }[state] ?? "Grant", id);
    },
  };
}

function label(control, verb, member) {
  setText(control, verb);
  control.ariaLabel = `${verb} ${member}`;
}
