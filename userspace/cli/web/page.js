// The page behind `--web`: asks the daemon that served it, again and again, and has that drawn.

/** @import { Status } from "./documents" */

import { Charts } from "./charts.js";
import * as views from "./views.js";

const PERIOD_MS = 2000;
const TIMEOUT_MS = 10000;

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Shows the section around an element that only some roles have.
 * @param {string} id
 */
function reveal(id) {
  byId(id).closest("section")?.removeAttribute("hidden");
  return byId(id);
}

/** @param {string} name */
async function ask(name) {
  const response = await fetch(`api/${name}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

const charts = new Charts(byId("charts"));
const span = /** @type {HTMLSelectElement} */ (byId("span"));

async function drawHistory() {
  const chosen = span.value;
  const history = await ask(`history/${chosen}`);
  if (chosen === span.value) charts.draw(history);
}

async function drawAll() {
  /** @type {Status} */
  const status = await ask("status");
  byId("role").textContent = status.role.replace("-", " ");
  document.title = `fairlag ${byId("role").textContent}`;
  views.drawStatus(byId("status"), status);
  await drawHistory();
  if (status.role === "gateway") {
    views.drawGames(reveal("games"), await ask("games"));
    views.drawDevices(reveal("devices"), await ask("devices"));
    return;
  }
  if (status.role === "relay") views.drawLinks(reveal("links"), status.links ?? []);
  else views.drawMatches(reveal("matches"), status.matches ?? []);
  views.drawPlayers(reveal("players"), await ask("players"));
}

/** @param {() => Promise<void>} draw */
async function attempt(draw) {
  let failure = "";
  try {
    await draw();
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    failure = `The daemon does not answer, so this page is out of date (${cause}).`;
  }
  byId("failure").textContent = failure;
  byId("failure").hidden = !failure;
  document.body.classList.toggle("stale", Boolean(failure));
}

async function refresh() {
  // A tab that nobody looks at costs the router nothing.
  if (!document.hidden) await attempt(drawAll);
  setTimeout(refresh, PERIOD_MS);
}

/** @param {boolean} dark */
function setTheme(dark) {
  document.documentElement.classList.toggle("dark", dark);
  charts.repaint();
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
setTheme(prefersDark.matches);
prefersDark.addEventListener("change", () => setTheme(prefersDark.matches));
byId("theme").addEventListener("click", () => {
  setTheme(!document.documentElement.classList.contains("dark"));
});
span.addEventListener("change", () => attempt(drawHistory));
refresh();
