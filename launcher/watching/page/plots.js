// The chosen agent's curves and its map. Plotly reads markup in titles, so names stay outside of it or are escaped.

import { choose } from "./choices.js";
import { byId, element, figure, setText, show, withStd } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: "autosize" };
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches; // a finger has to scroll the page, and not zoom

let script = null;
let figures = new Map();

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const line = (name, x, y, style) => ({ name, x, y, mode: "lines", line: { color: colour("blue"), width: 1.6, ...style } });
const truth = (x, y) => line("truth", x, y, { color: colour("ink"), width: 1.2, dash: "dot" });

/** The library is large, so the rest of the page does not wait for it. */
function loadPlotly() {
  if (script) return;
  script = element("script", { src: "plotly.min.js" });
  script.onerror = () => {
    script.remove();
    script = null;
  };
  document.head.append(script);
}

function layout(revision, across, up = {}) {
  const axis = { gridcolor: colour("rule"), zeroline: false, automargin: true, exponentformat: "e" };
  return {
    margin: { l: 44, r: 8, t: 4, b: 26 },
    showlegend: false,
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family: "system-ui, sans-serif", size: 11, color: colour("grey") },
    xaxis: { ...axis, ...across },
    yaxis: { ...axis, ...up },
    dragmode: IS_TOUCHED ? false : "zoom",
    uirevision: revision, // a zoom lasts while this stays the same
  };
}

/** An outline for each stretch of steps that has a std, since a gap must stay empty. */
function band(steps, estimate, std) {
  const x = [];
  const y = [];
  let stretch = [];
  for (let index = 0; index <= steps.length; index++) {
    if (index < steps.length && estimate[index] !== null && std[index] !== null) {
      stretch.push(index);
    } else if (stretch.length) {
      const back = stretch.toReversed();
      x.push(...[...stretch, ...back].map((at) => steps[at]), null);
      y.push(...stretch.map((at) => estimate[at] + 2 * std[at]), ...back.map((at) => estimate[at] - 2 * std[at]), null);
      stretch = [];
    }
  }
  return { x, y, mode: "none", fill: "toself", fillcolor: colour("band"), hoverinfo: "skip" };
}

/** Leaves out the band of a first, vague estimate, which would flatten all else. */
function usefulRange(panel) {
  const stds = (panel.std ?? []).filter((std) => std !== null).sort((one, other) => one - other);
  if (!stds.length || stds.at(-1) <= 5 * stds[stds.length >> 1]) return {};
  const values = [...panel.estimate, ...(panel.truth ?? []), ...panel.readings.flatMap((one) => one.values)];
  const known = values.filter((value) => value !== null);
  const room = 3 * Math.max(stds[stds.length >> 1], panel.std.findLast((std) => std !== null));
  return { autorangeoptions: { clipmin: Math.min(...known) - room, clipmax: Math.max(...known) + room } };
}

function traces(panel, steps) {
  const marker = { color: colour("orange"), size: 3.5 };
  return [
    panel.std && band(steps, panel.estimate, panel.std),
    ...panel.readings.map((one) => ({ name: "reading", x: one.steps, y: one.values, mode: "markers", marker })),
    panel.truth && truth(steps, panel.truth),
    panel.estimate && line("estimate", steps, panel.estimate),
    panel.expected && line("expected", panel.expected.steps, panel.expected.values),
  ].filter(Boolean);
}

function showChoices({ choices, panels }) {
  const boxes = byId("choices");
  const ticked = () => [...boxes.querySelectorAll(":checked")].map((box) => box.value);
  show(boxes, choices, () =>
    Object.entries(choices).map(([id, title]) => element("label", {}, element("input", { type: "checkbox", value: id }), ` ${title}`)),
  );
  boxes.onchange = () => choose("panel", "", ...ticked());
  for (const box of boxes.querySelectorAll("input")) box.checked = panels.some((panel) => panel.id === box.value);
}

function arrangeFigures(panels) {
  const before = figures;
  const newFigure = ({ title }) =>
    element("figure", {}, element("figcaption", {}, element("span", {}, title), element("span")), element("div"));
  figures = new Map(panels.map((panel) => [panel.id, before.get(panel.id) ?? newFigure(panel)]));
  for (const [id, node] of before) if (!figures.has(id)) window.Plotly?.purge(node.lastChild);
  show(byId("panels"), [...figures.keys()], () => [...figures.values()]);
}

function newestOf(panel, { x, std }) {
  if (!panel.estimate) return figure(panel.readings[0].values.at(-1));
  return withStd(x[panel.title], std[panel.title]);
}

function draw(node, data, look) {
  const size = { width: node.clientWidth, height: node.clientHeight };
  const signature = JSON.stringify([data, look, size]);
  if (node.signature !== signature) Plotly.react(node, data, { ...look, ...size }, CONFIG);
  node.signature = signature;
}

function showMap(map, revision) {
  setText(byId("map-axes"), `${map.axes[0]} across, ${map.axes[1]} up`);
  const anchors = {
    x: map.anchors.map((anchor) => anchor.at[0]),
    y: map.anchors.map((anchor) => anchor.at[1]),
    text: map.anchors.map((anchor) => escaped(anchor.agent)),
    mode: map.anchors.length > 30 ? "markers" : "markers+text",
    textposition: "top center",
    cliponaxis: false,
    hoverinfo: "text",
    marker: { symbol: "triangle-up", size: 9, color: colour("ink") },
  };
  const data = [
    map.ellipse && { ...line("95%", ...map.ellipse, { width: 1 }), fill: "toself", fillcolor: colour("band") },
    map.truth[0] && truth(...map.truth),
    line("estimate", ...map.track),
    map.now && { name: "now", x: [map.now[0]], y: [map.now[1]], mode: "markers", marker: { color: colour("blue"), size: 9 } },
    anchors,
  ];
  draw(byId("map"), data.filter(Boolean), layout(revision, {}, { scaleanchor: "x" }));
}

export function showCurves({ curves, newest, status, no_plots: noPlots }) {
  if (!noPlots) loadPlotly();
  const canPlot = Boolean(window.Plotly);
  const { state } = status.agents[curves.agent];
  const notes = [noPlots, state === "up" ? null : `${curves.agent} is ${state}, so these are not current.`].filter(Boolean);
  setText(byId("plot-note"), notes.join(" "));
  byId("plot-note").hidden = !notes.length;
  byId("plot-legend").hidden = !canPlot;
  byId("truth-key").hidden = !curves.panels.some((panel) => panel.truth);
  byId("map-section").hidden = !(canPlot && curves.map);
  showChoices(curves);
  arrangeFigures(curves.panels);
  const revision = `${curves.agent} ${byId("steps").value}`;
  const [first, last] = curves.range;
  const across = { tickformat: ",d", nticks: 5, autorangeoptions: { minallowed: first, maxallowed: last + 1 } };
  for (const panel of curves.panels) {
    const [caption, plot] = figures.get(panel.id).children;
    setText(caption.lastChild, newestOf(panel, newest));
    plot.classList.toggle("plot", canPlot);
    if (canPlot) draw(plot, traces(panel, curves.steps), layout(revision, across, usefulRange(panel)));
  }
  if (canPlot && curves.map) showMap(curves.map, revision);
}
