// Why a member sees nothing. The answer stays live, so a fix shows as it takes effect.

import { find } from "./api.js";
import { element, list, setText } from "./dom.js";
import { linkTo, selection } from "./selection.js";

export function explanation() {
  const verdict = element("h3", { tabindex: -1 });
  const close = element("a", { class: "button" }, "Close");
  const findings = element("ul");
  const node = element("section", { id: "explanation", hidden: "", "aria-label": "Explanation" }, close, verdict, findings);
  const draw = list(findings, (finding) => JSON.stringify([finding.code, finding.transmitter]), row);
  let shown, opener;
  addEventListener("keydown", (event) => event.key === "Escape" && selection().member && close.click());
  return {
    node,
    async load(group, member) {
      const reply = group && member && (await find(["groups", group, "members", member, "explain"]));
      return () => {
        const hadFocus = node.contains(document.activeElement);
        node.hidden = !member;
        close.href = linkTo({ group });
        setText(verdict, reply ? `${reply.sending ? "Video is sent to" : "No stream gets through to"} ${member}` : `There is no member ${member}`);
        draw(reply?.findings ?? []);
        if (member && member !== shown) {
          opener = document.activeElement;
          verdict.focus();
        } else if (!member && hadFocus) {
          opener?.focus();
        }
        shown = member;
      };
    },
  };
}

function row({ code }) {
  const [cause, fix] = [element("p"), element("p", { class: "quiet" })];
  // Every other part was between backticks.
  const drawFix = list(fix, ({ index }) => index, ({ index }) => {
    const node = element(index % 2 ? "code" : "span");
    return { node, update: ({ text }) => setText(node, text) };
  });
  return {
    node: element("li", {}, element("code", {}, code), cause, fix),
    update(finding) {
      const colour = { blocks: "bad", degrades: "warn" }[finding.effect] ?? (code === "sending" ? "good" : "");
      setText(cause, finding.cause, `dot ${colour}`);
      drawFix(finding.fix.split(/`([^`]+)`/).map((text, index) => ({ text, index })));
    },
  };
}
