// Keeps the keyboard's focus when the control that has it is replaced, hidden or made inert.

import { byId } from "./elements.js";

let held = null;

// The nearest heading stands in for a control that is gone for good.
document.addEventListener("focusin", ({ target }) => {
  if (target.closest("dialog")) return;
  held = { node: target, id: target.id, heading: target.closest("section")?.querySelector("h2") ?? byId("headline") };
});
// Whoever clicks elsewhere has given the focus up on purpose.
document.addEventListener("pointerdown", ({ target }) => target.closest("dialog") || (held = null));

const canHave = (node) => Boolean(node?.isConnected && node.getClientRects().length && !node.closest("[inert]"));

export function keepFocus() {
  const active = document.activeElement;
  if (!held || byId("question").open || (active !== document.body && canHave(active))) return;
  // What is only greyed out gets the focus back once the page is live again.
  if (held.node.closest("[inert]")) return;
  const next = [held.node, held.id && byId(held.id), held.heading, byId("headline")].find((node) => node && canHave(node));
  if (next.tabIndex < 0) next.tabIndex = -1;
  next.focus({ preventScroll: true });
}
