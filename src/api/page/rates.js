// What happened between two readings of the relay's counters.

const sum = (values) => values.reduce((total, value) => total + value, 0);

export function ratesBetween(before, after) {
  const seconds = (after.uptime_ms - before.uptime_ms) / 1000;
  const rate = (old, now) => Math.max(0, now - (old ?? now)) / seconds;
  const workers = after.workers.map((now, index) => {
    const of = (key) => rate(before.workers[index]?.[key], now[key]);
    return {
      index,
      core: now.core,
      packetsIn: of("packets_received"),
      packetsOut: of("packets_sent"),
      bitsIn: of("received_bytes") * 8,
      bitsOut: of("sent_bytes") * 8,
      busy: Math.min(1, of("busy_us") / 1e6),
      isOverloaded: now.overloaded,
    };
  });
  const earlier = new Map(before.residence_us);
  const residence = after.residence_us.map(([bound, count]) => [bound, Math.max(0, count - (earlier.get(bound) ?? 0))]);
  const dropped = Object.entries(after.dropped).map(([reason, count]) => [reason, rate(before.dropped[reason], count)]);
  return {
    workers,
    bitsIn: sum(workers.map((worker) => worker.bitsIn)),
    bitsOut: sum(workers.map((worker) => worker.bitsOut)),
    median: percentile(residence, 0.5),
    p99: percentile(residence, 0.99),
    dropped: Object.fromEntries(dropped),
  };
}

// Null without packets.
function percentile(buckets, share) {
  let left = sum(buckets.map(([, count]) => count)) * share;
  return left ? buckets.find(([, count]) => (left -= count) <= 0)[0] : null;
}
