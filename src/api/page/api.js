// The relay's API. Paths are relative, so the page also works below a proxy's prefix.

const TOKEN = "mcrelay-token";
const PATIENCE_MS = 4000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (value) => sessionStorage.setItem(TOKEN, value),
  forget: () => sessionStorage.removeItem(TOKEN),
};

// The relay answered, and said no.
export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail ?? `HTTP status ${status}`);
    this.status = status;
  }
}

export const request = async (...what) => (await exchange(...what)).reply;

// `path` lists the segments below /v1. In a cluster, `unreachable` names the nodes that have not
// confirmed a change.
export async function exchange(method, path, query = {}) {
  const response = await fetch(`v1/${path.map(encodeURIComponent).join("/")}?${new URLSearchParams(query)}`, {
    method,
    headers: token.get() ? { Authorization: `Bearer ${token.get()}` } : {},
    cache: "no-store",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw new Refusal(response.status, await response.json().catch(() => ({})));
  const reply = response.status === 204 ? null : await response.json();
  return { reply, unreachable: response.headers.get("Mcrelay-Unreachable") };
}

// A GET that yields null for what does not exist.
export function find(path, query) {
  return request("GET", path, query).catch((error) => {
    if (error.status === 404 || error.status === 400) return null;
    throw error;
  });
}
