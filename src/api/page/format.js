// Figures and names as the page writes them.

export const count = (value) => Math.round(value).toLocaleString("en");

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value, units) {
  const step = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(value * 1.0005) / 3)));
  return `${Number((value / 1000 ** step).toPrecision(3))}${units[step]}`;
}

export const bitRate = (bits) => scaled(bits, [" bit/s", " kbit/s", " Mbit/s", " Gbit/s"]);
export const packetRate = (packets) => scaled(packets, ["/s", "k/s", "M/s"]);
export const delay = (microseconds) => scaled(microseconds, [" µs", " ms", " s"]);

export function duration(milliseconds) {
  const seconds = Math.floor(milliseconds / 1000);
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

// "imminent_peril" as "Imminent peril".
export const phrase = (code) => code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");

// The first few of `total` names.
export function some(names, total) {
  return names.join(", ") + (total > names.length ? ` and ${count(total - names.length)} more` : "");
}
