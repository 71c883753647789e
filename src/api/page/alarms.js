// Emergencies, alerts and the node's own troubles, above all else.

import { element, list, setText } from "./dom.js";
import { counted, phrase, some } from "./format.js";
import { linkTo } from "./selection.js";

export function alarms() {
  const [troubles, calls] = [element("ul"), element("ul", { class: "scroller" })];
  const remark = element("p", { class: "quiet" });
  const drawTroubles = list(troubles, (trouble) => trouble.code, troubleRow);
  const keyOf = ({ kind, group, users }) => JSON.stringify([kind, group, kind === "alert" && users]);
  const drawCalls = list(calls, keyOf, alarmRow);
  return {
    node: element("section", { id: "alarms", "aria-label": "Alarms", "aria-live": "assertive" }, calls, remark, troubles),
    show({ alarms, alarm_count, troubles }) {
      drawCalls(alarms);
      drawTroubles(troubles);
      const many = alarm_count > 3 ? `${counted(alarm_count, "alarm")} in all, the gravest first.` : "";
      setText(remark, alarm_count ? many : "No emergency, imminent peril or alert.");
    },
  };
}

function alarmRow({ kind, group }) {
  const [name, users, place] = [element("a", { href: linkTo({ group }) }), element("bdi"), element("span")];
  setText(name, group);
  const label = element("strong", {}, kind === "alert" ? "Off-network alert" : phrase(kind));
  return {
    node: element("li", { class: `alarm ${kind}` }, label, name, users, place),
    update({ location, ...alarm }) {
      setText(users, some(alarm.users, alarm.user_count));
      setText(place, location ? `at ${location.latitude.toFixed(5)}, ${location.longitude.toFixed(5)}` : "");
    },
  };
}

function troubleRow({ code }) {
  const cause = element("span");
  return {
    node: element("li", { class: "alarm trouble" }, element("strong", {}, phrase(code)), cause),
    update: (trouble) => setText(cause, trouble.cause),
  };
}
