// The search box and the page buttons of a list that the relay searches and cuts.

import { element, setText } from "./dom.js";
import { count } from "./format.js";

const LIMIT = 25;

export function pager(label, refresh) {
  let [offset, matches] = [0, 0];
  const go = (to) => {
    offset = Math.max(0, Math.min(to, Math.floor((matches - 1) / LIMIT) * LIMIT));
    refresh();
  };
  const search = element("input", { type: "search", placeholder: label, "aria-label": label, maxlength: 255 });
  search.addEventListener("input", () => go(0));
  // `disabled` would take the focus away on the last page.
  const step = (text, label, by) => {
    const node = element("button", { type: "button", "aria-label": label }, text);
    node.addEventListener("click", () => go(offset + by));
    return node;
  };
  const [previous, next] = [step("‹", "Previous page", -LIMIT), step("›", "Next page", LIMIT)];
  const range = element("span", { class: "quiet range" });
  return {
    node: element("div", { class: "pager" }, search, range, previous, next),
    search,
    query: () => ({ search: search.value.trim(), offset, limit: LIMIT }),
    reset() {
      [search.value, offset] = ["", 0];
    },
    show(total) {
      matches = total;
      if (offset > 0 && offset >= matches) return go(offset);
      const end = Math.min(offset + LIMIT, matches);
      setText(range, matches ? `${count(offset + 1)}–${count(end)} of ${count(matches)}` : "None");
      previous.ariaDisabled = offset === 0;
      next.ariaDisabled = end === matches;
    },
  };
}
