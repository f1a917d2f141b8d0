// Asks the server for the run twice a second, and has each part of the page show it.

import { choices, choose } from "./choices.js";
import { byId, setText } from "./dom.js";
import { showEvents } from "./events.js";
import { drawnNetwork, showNetwork } from "./network.js";
import { showCurves } from "./plots.js";
import { showLoop, showLostServer, showVerdict } from "./verdict.js";

const PAUSE_MS = 400;
const PATIENCE_MS = 5000;

let lastAnswer = null;
let timer = null;
let isAsking = false;

async function ask() {
  const query = new URLSearchParams(choices);
  query.set("network", drawnNetwork());
  const response = await fetch(`view.json?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showView(view, isForNewChoice) {
  const { status } = view;
  showVerdict(view);
  document.querySelector("main").hidden = status.status === null;
  setText(byId("folder"), status.folder ?? "");
  if (status.status === null) return;
  showNetwork(view);
  showLoop(view);
  showEvents(view.events);
  if (isForNewChoice || !byId("pause").checked) showCurves(view);
}

let shownChoices = null;

async function refresh() {
  if (isAsking) return;
  isAsking = true;
  clearTimeout(timer);
  const asked = `${choices}`;
  const view = await ask().catch(() => null);
  isAsking = false;
  const isCurrent = asked === `${choices}`;
  timer = setTimeout(refresh, isCurrent ? PAUSE_MS : 0);
  if (view === null) {
    showLostServer(lastAnswer);
  } else if (isCurrent) {
    lastAnswer = Date.now() / 1000;
    showView(view, asked !== shownChoices);
    shownChoices = asked;
  }
}

byId("steps").value = choices.get("steps") ?? "300";
byId("warnings").checked = choices.has("warnings");
byId("agent").onchange = (event) => choose("agent", event.target.value);
byId("steps").onchange = (event) => choose("steps", event.target.value);
byId("warnings").onchange = (event) => choose("warnings", ...(event.target.checked ? ["1"] : []));
addEventListener("choice", refresh);
// A browser slows the timers of a hidden page down.
document.addEventListener("visibilitychange", refresh);
refresh();
