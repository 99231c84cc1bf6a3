// The status, games and devices of the gateway's own web page, drawn by that page's views.js.

/** @import { Files, Poll } from "./luci" */

import { ask, check } from "./command.js";
import { drawDevices, drawGames, drawStatus } from "./views.js";

/** Each refresh starts three processes on the router. */
const PERIOD_S = 5;

/** @param {unknown} error */
function describe(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {Element} element
 * @param {string} text
 */
function complain(element, text) {
  element.replaceChildren(E("p", { class: "verdict bad" }, [text]));
}

/**
 * Why no gateway answers.
 * @param {Files} files
 */
async function explainSilence(files) {
  const advice = (await check(files)) ?? _("enable it under Settings, or see the system log.");
  return `${_("The gateway is not running:")} ${advice}`;
}

/**
 * @param {Files} files
 * @param {Poll} poll
 */
export async function render(files, poll) {
  const [status, games, devices] = [E("div"), E("div"), E("div")];
  const details = E("div", {}, [E("h3", {}, [_("Games")]), games]);
  details.append(E("h3", {}, [_("Devices")]), devices);

  async function refresh() {
    const answer = await ask(files, "status").catch(() => null);
    const gateway = answer?.daemons.find(
      (/** @type {{ role: string }} */ it) => it.role === "gateway",
    );
    details.hidden = !gateway;
    if (!gateway) return complain(status, await explainSilence(files));
    drawStatus(status, gateway);
    await ask(files, "games").then(
      (it) => drawGames(games, it.games),
      (error) => complain(games, describe(error)),
    );
    await ask(files, "devices").then(
      (it) => drawDevices(devices, it.devices),
      (error) => complain(devices, describe(error)),
    );
  }

  await refresh();
  poll.add(refresh, PERIOD_S);
  const style = E("link", { rel: "stylesheet", href: L.resource("fairlag/views.css") });
  return E("div", { class: "fairlag" }, [style, E("h2", {}, ["fairlag"]), status, details]);
}
