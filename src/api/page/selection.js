// The open group and the member being explained. They live in the address, so a reload, a bookmark
// and the Back button keep them.

export function selection() {
  const keys = new URLSearchParams(location.hash.slice(1));
  return { group: keys.get("group"), member: keys.get("member") };
}

export const linkTo = (keys) => `#${new URLSearchParams(keys)}`;
