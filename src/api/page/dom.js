// Building and updating elements. Strings only ever become text, and elements are changed in place
// so that focus and selected text outlive a refresh.

// What would reorder a line or hide in it.
const DECEIVING = /[\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff\p{Cc}]/gu;

export function element(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function shape(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

export function setText(node, text, className) {
  const spell = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  const shown = String(text).replace(DECEIVING, spell);
  if (node.textContent !== shown) node.textContent = shown;
  if (className !== undefined) node.className = className;
}

// A double click must not act twice: by its second half, Grant may have become Revoke.
export function button(label, action, attributes = {}) {
  const node = element("button", { type: "button", ...attributes }, label);
  node.addEventListener("click", (event) => event.detail > 1 || action());
  return node;
}

export function card(id, title, ...children) {
  const heading = element("h2", { id: `${id}-title` }, title);
  return element("section", { id, class: "card", "aria-labelledby": heading.id }, heading, ...children);
}

// A heading that ends in a space is that of a column of numbers.
export function table(headings, body) {
  const heading = (text) => element("th", { scope: "col", class: text.endsWith(" ") ? "number" : "" }, text);
  return element("table", {}, element("thead", {}, element("tr", {}, ...headings.map(heading))), body);
}

// Returns a function that makes `parent` show a list of items. `make(item)` returns the `node` for
// an item and its `update(item)`, and is called once for each key.
export function list(parent, keyOf, make) {
  let rows = new Map();
  return (items) => {
    const next = new Map(items.map((item) => [keyOf(item), rows.get(keyOf(item)) ?? make(item)]));
    for (const [key, row] of rows) if (!next.has(key)) row.node.remove();
    rows = next;
    for (const item of items) rows.get(keyOf(item)).update(item);
    // Moving an element takes the focus from it, so the others are moved around that one.
    let cursor = parent.firstChild;
    for (const { node } of rows.values()) {
      if (node === cursor || (node.parentNode && node.contains(document.activeElement))) {
        cursor = node.nextSibling;
      } else {
        parent.insertBefore(node, cursor);
      }
    }
  };
}
