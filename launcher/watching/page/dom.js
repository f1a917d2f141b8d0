// Making elements and wording numbers. Text from the run only ever becomes text nodes.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const element = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const shape = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves an element alone unless it changes, so that a selection in it lasts. */
export function setText(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

const shownContent = new WeakMap();

/** Gives a node new children only when `content` differs from what it shows. */
export function show(node, content, makeChildren) {
  const signature = JSON.stringify(content);
  if (shownContent.get(node) === signature) return;
  shownContent.set(node, signature);
  node.replaceChildren(...makeChildren(content));
}

export const whole = (number) => (number === null ? "–" : number.toLocaleString("en"));

export function figure(number, digits = 4) {
  if (number === null || number === undefined) return "–";
  const size = Math.abs(number);
  if (size >= 1e7 || (size && size < 1e-4)) return number.toExponential(digits - 1);
  return size >= 10 ** digits - 0.5 ? whole(Math.round(number)) : number.toPrecision(digits);
}

/** With as many digits as the std gives a meaning to. */
export function withStd(value, std) {
  if (value === null || !std) return figure(value);
  const decimals = 1 - Math.floor(Math.log10(std));
  const isPlain = decimals >= 0 && decimals <= 7 && Math.abs(value) < 1e7;
  return `${isPlain ? value.toFixed(decimals) : figure(value)} ± ${figure(std, 2)}`;
}

export function duration(seconds) {
  for (const [unit, size] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Math.round(seconds / size)} ${unit}`;
  }
  return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
}

/** In the reader's own time zone, with the date unless that is today's. */
export function timeOfDay(unixSeconds) {
  const moment = new Date(1000 * unixSeconds);
  const time = moment.toLocaleTimeString("en-GB");
  const isToday = moment.toDateString() === new Date().toDateString();
  return isToday ? time : `${moment.toLocaleDateString("sv")} ${time}`;
}
