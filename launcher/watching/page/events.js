// The events, newest first.

import { byId, element, timeOfDay, whole } from "./dom.js";

let items = new Map();

function item({ time, step, process, level, text }) {
  const isWarning = level === "warning";
  return element(
    "li",
    { class: isWarning ? "warning" : "" },
    element("time", {}, time === null ? "" : timeOfDay(time)),
    element("span", { class: "step" }, `step ${whole(step)}`),
    element("strong", {}, process),
    element("span", {}, isWarning ? `⚠ ${text}` : text),
  );
}

/** Items that stay are not made anew, so that the list keeps its place under the reader's eyes. */
export function showEvents(events) {
  const before = items;
  items = new Map();
  for (const event of events) {
    const key = JSON.stringify([event.process, event.step, event.text]);
    items.set(key, before.get(key) ?? item(event));
  }
  for (const [key, node] of before) if (!items.has(key)) node.remove();
  const list = byId("events");
  [...items.values()].forEach((node, index) => {
    if (list.children[index] !== node) list.insertBefore(node, list.children[index] ?? null);
  });
  byId("no-events").hidden = items.size > 0;
}
