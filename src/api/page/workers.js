// The load on each worker.

import { card, element, list, setText, table } from "./dom.js";
import { packetRate } from "./format.js";

export function workers() {
  const body = element("tbody");
  const draw = list(body, (worker) => worker.index, row);
  const scroller = element("div", { class: "scroller" }, table(["Core", "Busy", "In ", "Out "], body));
  return {
    node: card("workers", "Workers", scroller),
    show: (_, rates) => rates && draw(rates.workers),
  };
}

function row() {
  const [core, share] = [element("td"), element("span")];
  const [packetsIn, packetsOut] = [0, 1].map(() => element("td", { class: "number" }));
  const meter = element("progress", { max: 1, "aria-label": "Busy" });
  return {
    node: element("tr", {}, core, element("td", {}, meter, share), packetsIn, packetsOut),
    update(worker) {
      setText(core, worker.core);
      meter.value = worker.busy;
      setText(share, worker.isOverloaded ? "sheds" : `${Math.round(meter.value * 100)}%`, worker.isOverloaded ? "bad" : "");
      setText(packetsIn, packetRate(worker.packetsIn));
      setText(packetsOut, packetRate(worker.packetsOut));
    },
  };
}
