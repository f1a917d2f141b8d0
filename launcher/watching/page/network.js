// The picture of the network, and the table of the agents. Each state has a shape as well as a colour.

import { choose } from "./choices.js";
import { byId, element, setText, shape, show, whole } from "./dom.js";

const CIRCLE = "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0z";
const LOOKS = {
  up: { word: "up", outline: CIRCLE, glyph: "M-.42 .02l.3 .3l.55-.6" },
  ailing: { word: "sensor not healthy", outline: "M0-1.25L1.25 .95H-1.25z", glyph: "M0-.4v.6M0 .6v.01" },
  down: { word: "down", outline: "M-1-1h2v2h-2z", glyph: "M-.45-.45l.9 .9M.45-.45l-.9 .9" },
  unseen: { word: "never seen", outline: CIRCLE, glyph: "M-.3-.25a.3 .3 0 1 1 .3 .3v.12M0 .52v.01" },
};
const LINKS = { working: "link", late: "late", silent: "silent", withholding: "withholding", unused: "one end is not up" };
const GRAVITY = ["down", "unseen", "ailing", "up"];
const MOST_LABELS = 30;
const MOST_LINKS = 3000; // beyond it, only those in trouble are drawn
const LONGEST_LABEL = 14;

let network = null;
let rows = new Map();

export const drawnNetwork = () => network?.id ?? "";

function lookOf(name, agent, outvoted) {
  if (agent.state !== "up") return agent.state === "down" ? "down" : "unseen";
  return (agent.health ?? "healthy") === "healthy" && !outvoted.has(name) ? "up" : "ailing";
}

function symbol(look, attributes, ...children) {
  const { outline, glyph } = LOOKS[look];
  const paths = [shape("path", { class: "shape", d: outline }), shape("path", { class: "glyph", d: glyph })];
  return shape("g", { class: `node ${look}`, ...attributes }, ...children, ...paths);
}

/** Pixels for each agent, with the radius of a node and the picture's height. */
function arrange(width) {
  const count = network.names.length;
  const margin = count > MOST_LABELS ? 24 : 36;
  const [across, up] = [0, 1].map((axis) => {
    const values = network.places.map((place) => place[axis]);
    return { least: Math.min(...values), size: Math.max(...values) - Math.min(...values) };
  });
  const room = [width - 2 * margin, Math.min(width, count > MOST_LABELS ? 520 : 340) - 2 * margin];
  const scale = Math.min(room[0] / (across.size || 1e-9), room[1] / (up.size || 1e-9), 1e6);
  const left = (width - scale * across.size) / 2;
  const points = network.places.map(([x, y]) => [
    left + scale * (x - across.least),
    margin + scale * (up.size - y + up.least),
  ]);
  const nearest = points
    .map(([x, y], index) => Math.min(...points.map(([u, v], other) => (other === index ? 99 : Math.hypot(x - u, y - v)))))
    .sort((one, other) => one - other);
  const radius = Math.min(Math.max((count > MOST_LABELS ? 0.2 : 0.36) * nearest[count >> 1], 2.5), 14);
  const places = new Map(network.names.map((name, index) => [name, points[index]]));
  return { places, radius, height: scale * up.size + 2 * margin };
}

function edges(places, looks, troubled) {
  const pair = (ends) => JSON.stringify([...ends].sort());
  const states = new Map(troubled.map((link) => [pair([link.from, link.to]), link.state]));
  const pairs = new Map(network.links.map((ends) => [pair(ends), ends]));
  const lines = [];
  for (const [key, ends] of pairs) {
    const isUsed = ends.every((name) => ["up", "ailing"].includes(looks.get(name)));
    const state = isUsed ? (states.get(key) ?? "working") : "unused";
    if (pairs.size > MOST_LINKS && !(isUsed && states.has(key))) continue;
    const [[x1, y1], [x2, y2]] = ends.map((name) => places.get(name));
    const title = shape("title", {}, `${ends.join(" – ")}: ${isUsed ? state : LINKS.unused}`);
    lines.push(shape("line", { class: `edge ${state}`, x1, y1, x2, y2 }, title));
  }
  return lines;
}

function picture({ width, looks: pairs, links, chosen }) {
  const looks = new Map(pairs);
  const { places, radius, height } = arrange(width);
  const svg = byId("network");
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.classList.toggle("dense", looks.size > MOST_LABELS);
  const troubled = pairs.filter(([, look]) => look !== "up").length;
  const nodes = [];
  const labels = [];
  // Those in trouble are drawn last and no smaller than can be told apart.
  for (const [name, look] of pairs.toSorted((one, other) => GRAVITY.indexOf(other[1]) - GRAVITY.indexOf(one[1]))) {
    const [x, y] = places.get(name);
    const size = look === "up" && name !== chosen ? radius : Math.max(radius, 8);
    const node = symbol(
      look,
      { transform: `translate(${x} ${y}) scale(${size})`, "data-agent": name },
      shape("title", {}, `${name}: ${LOOKS[look].word}`),
      shape("circle", { class: "ring", r: 1.55 }),
    );
    node.classList.toggle("chosen", name === chosen);
    node.onclick = () => choose("agent", name);
    nodes.push(node);
    if (looks.size <= MOST_LABELS || name === chosen || (look !== "up" && troubled <= MOST_LABELS)) {
      const text = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name;
      // Below its node, or else above. One that has no room is still in the table.
      const isFree = (top) => labels.every((one) => Math.abs(one.y - top) > 12 || Math.abs(one.x - x) > 4 * (one.text.length + text.length));
      const top = [y + 1.55 * size + 11, y - 1.55 * size - 3].find(isFree);
      if (top !== undefined) labels.push({ x, y: top, text });
    }
  }
  return [...edges(places, looks, links), ...nodes, ...labels.map(({ x, y, text }) => shape("text", { class: "label", x, y }, text))];
}

function legend() {
  const key = (viewBox, drawing, word) => element("li", {}, shape("svg", { viewBox }, drawing), word);
  const line = (state) => shape("line", { class: `edge ${state}`, x1: 1, x2: 25, y1: 8, y2: 8 });
  return [
    ...Object.entries(LOOKS).map(([look, { word }]) => key("-1.3 -1.3 2.6 2.6", symbol(look, {}), word)),
    ...Object.keys(LINKS).map((state) => key("0 0 26 16", line(state), LINKS[state])),
  ];
}

function newRow(name) {
  const button = element("button", { type: "button" }, name);
  button.onclick = () => choose("agent", name);
  const cells = ["", "", "", "n"].map((kind) => element("td", { class: kind }));
  return element("tr", { "data-agent": name }, element("td", {}, button), ...cells);
}

function showTable(agents, looks, outvoted, chosen) {
  const gravity = (name) => GRAVITY.indexOf(looks.get(name));
  const names = network.names.toSorted((one, other) => gravity(one) - gravity(other));
  rows = new Map(names.map((name) => [name, rows.get(name) ?? newRow(name)]));
  show(byId("agents"), names, () => [...rows.values()]);
  for (const [name, row] of rows) {
    const agent = agents[name];
    const [, state, sensor, host, heard] = row.cells;
    row.className = name === chosen ? "chosen" : "";
    setText(state, agent.state, agent.state === "up" ? "" : "bad");
    const health = outvoted.has(name) && agent.health === "healthy" ? "outvoted" : (agent.health ?? "–");
    setText(sensor, health, looks.get(name) === "ailing" ? "warn" : "");
    setText(host, agent.host);
    setText(heard, whole(agent.last_heard));
  }
}

export function showNetwork(view) {
  network = view.network ?? network;
  const { agents, links } = view.status;
  const chosen = view.curves.agent;
  const outvoted = new Set(Object.values(agents).flatMap((agent) => (agent.state === "up" ? agent.left_out : [])));
  const looks = network.names.map((name) => [name, lookOf(name, agents[name], outvoted)]);
  const width = Math.round(byId("legend").clientWidth);
  show(byId("network"), { id: network.id, width, looks, links, chosen }, picture);
  show(byId("legend"), null, legend);
  showTable(agents, new Map(looks), outvoted, chosen);
  const up = Object.values(agents).filter((agent) => agent.state === "up").length;
  setText(byId("network-counts"), `${up} of ${looks.length} agents up`);
  const select = byId("agent");
  show(select, network.names, (names) => names.map((name) => element("option", { value: name }, name)));
  if (select.value !== chosen && document.activeElement !== select) select.value = chosen;
}
