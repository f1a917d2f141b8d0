// The top of the page, which says whether all is well, and the state of the loop.

import { byId, duration, element, figure, setText, show, timeOfDay, whole } from "./dom.js";

const ENDINGS = { completed: "The run has completed", interrupted: "The run was stopped" };
const LOOP = { steering: ["✓ steering", "good"], holding: ["! holding", "warn"], safe: ["✕ safe input", "bad"] };
const MOST_INPUTS = 4;

function setVerdict(tone, sign, headline, name) {
  byId("verdict").className = tone;
  setText(byId("sign"), sign);
  setText(byId("headline"), headline);
  document.title = `${sign} ${headline} · ${name ?? "hopsight"}`;
}

export function showVerdict({ status, run }) {
  const count = status.problems.length;
  if (status.status === null) setVerdict("unknown", "?", "There is no run to show");
  else if (count) setVerdict("unwell", "✕", count === 1 ? "1 problem" : `${count} problems`, status.name);
  else setVerdict("well", "✓", ENDINGS[status.status] ?? (status.remarks.length ? "Running, but see the notes" : "All is well"), status.name);
  const pace = run?.period ? `a step every ${Number(run.period.toPrecision(4))} s` : null;
  setText(byId("run"), [status.name, run?.method, pace, status.status].filter(Boolean).join(" · "));
  document.body.classList.toggle("outdated", Boolean(status.stale));
  byId("connection").hidden = !status.stale;
  if (status.stale) {
    setText(byId("connection"), `The data is ${duration(status.age_seconds)} old. Below is what was last known.`);
  }
  show(byId("problems"), status.problem_parts, (problems) => problems.map(problemItem));
  show(byId("remarks"), status.remarks, (remarks) => remarks.map((text) => element("li", {}, `Note: ${text}`)));
}

function problemItem({ what, remedy, time, step }) {
  const since = [time === null ? null : timeOfDay(time), step === null ? null : `step ${whole(step)}`].filter(Boolean);
  const advice = remedy.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));
  return element(
    "li",
    {},
    element("strong", {}, what),
    " ",
    element("span", {}, since.length ? `since ${since.join(", ")}` : ""),
    element("p", {}, ...advice),
  );
}

export function showLostServer(lastAnswer) {
  setVerdict("unknown", "?", "No connection to the server");
  const since = lastAnswer === null ? "" : ` Below is what it said at ${timeOfDay(lastAnswer)}, which is old.`;
  setText(byId("connection"), `This page has lost hopsight watch, and keeps trying.${since}`);
  byId("connection").hidden = false;
  document.body.classList.add("outdated");
}

export function showLoop({ status, run }) {
  setText(byId("loop"), ...(LOOP[status.loop] ?? ["no feedback", ""]));
  const isUp = status.plant.state === "up";
  setText(byId("plant"), `${isUp ? "✓" : "✕"} ${status.plant.state}`, isUp ? "good" : "bad");
  const inputs = status.inputs.slice(0, MOST_INPUTS).map((value) => figure(value, 3));
  setText(byId("input"), isUp ? inputs.join(", ") + (status.inputs.length > MOST_INPUTS ? ", …" : "") : "–");
  byId("input-tile").hidden = !inputs.length;
  setText(byId("step"), whole(status.step));
  byId("step").title = run.steps ? `The run has ${whole(run.steps)} steps` : "";
  setText(byId("age"), duration(status.age_seconds));
}
