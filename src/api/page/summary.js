// The page's header and title.

import { setText } from "./dom.js";
import { count, counted, duration } from "./format.js";

export function showSummary(overview) {
  const { version, engine, traffic, alarm_count, troubles } = overview;
  const identity = [overview.cluster && `node ${overview.cluster.node}`, location.host, version, engine, `up ${duration(traffic.uptime_ms)}`];
  setText(document.getElementById("identity"), identity.filter(Boolean).join(" · "));
  const totals = [
    counted(overview.group_count, "group"),
    counted(overview.member_count, "member"),
    `${count(overview.transmitter_count)} transmitting`,
    `${count(overview.queue_length)} waiting`,
  ];
  setText(document.getElementById("totals"), totals.join(" · "));
  const alarms = alarm_count + troubles.length;
  document.title = alarms ? `${counted(alarms, "alarm")} · mcrelay` : "mcrelay";
}
