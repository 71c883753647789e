// Throughput, latency and drops.

import { chart } from "./chart.js";
import { element } from "./dom.js";
import { bitRate, delay, packetRate } from "./format.js";

export function plots() {
  const throughput = chart("throughput", "Throughput", bitRate);
  const latency = chart("latency", "Latency in the relay", delay);
  const drops = chart("drops", "Dropped packets", packetRate, { hidesZero: true });
  return {
    node: element("div", { id: "plots" }, throughput.node, latency.node, drops.node),
    show(_, rates) {
      if (!rates) return;
      throughput.add({ out: rates.bitsOut, in: rates.bitsIn });
      latency.add({ p99: rates.p99, median: rates.median });
      drops.add(rates.dropped);
    },
  };
}
