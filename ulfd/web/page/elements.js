// Making and filling elements. Text only ever goes in as text, so no label can become markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Unchanged text is left alone, or a screen reader would say it again.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export function sayOrHide(id, text) {
  say(id, text);
  byId(id).hidden = !text;
}

// `choices` are pairs of a value and its text. The choice that was made stays, if it still can.
export function offer(select, choices) {
  if (JSON.stringify([...select.options].map((option) => [option.value, option.textContent])) === JSON.stringify(choices)) return;
  const chosen = select.value;
  select.replaceChildren(...choices.map(([value, text]) => html("option", { value }, text)));
  if (choices.some(([value]) => value === chosen)) select.value = chosen;
}

// Fills a list or a table's body with an element for each item. Only those whose item has changed are made anew, so that
// the others keep their focus and their selected text. What has been opened stays open.
export function showRows(id, items, make) {
  const parent = byId(id);
  const known = new Map([...parent.children].map((node) => [node.content, node]));
  const wanted = items.map((item) => {
    const content = JSON.stringify(item);
    return known.get(content) ?? Object.assign(make(item), { content });
  });
  const opened = [...parent.querySelectorAll("details[open] > summary")].map(({ id }) => id);
  for (const node of [...parent.children]) if (!wanted.includes(node)) node.remove();
  wanted.forEach((node, i) => parent.children[i] === node || parent.insertBefore(node, parent.children[i] ?? null));
  for (const summary of opened) byId(summary)?.parentNode.setAttribute("open", "");
}

export const mm = (metres, digits = 2) => `${(metres * 1e3).toFixed(digits)} mm`;
export const clock = (seconds) => new Date(seconds * 1e3).toLocaleTimeString([], { hourCycle: "h23" });
export const date = (seconds) =>
  new Date(seconds * 1e3).toLocaleString([], { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });

export const day = (seconds) => new Date(seconds * 1e3).toLocaleDateString([], { dateStyle: "medium" });

export function duration(seconds) {
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : seconds < 172800 ? [3600, "h"] : [86400, "days"];
  return `${Math.max(Math.round(seconds / size), 0)} ${unit}`;
}
