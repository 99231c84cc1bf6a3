// Draws fairlag's JSON documents into DOM elements. It fetches nothing and imports nothing, so any
// page can use it, with views.css. All text goes in as text nodes: no name can become markup.

/** @import { Device, DeviceRates, Game, Percentiles, Player, Spike, Status } from "./documents" */

/**
 * @template Row
 * @typedef {[title: string, read: (row: Row) => string | number | null | undefined]} Column
 */

/** A longer table would keep a phone busy. The commands list everything. */
const MAX_ROWS = 200;
const MAX_GAMES = 20;
const MAX_SPIKES = 10;

/** A cell no longer than this is a figure, and is not broken across lines. */
const LONGEST_FIGURE = 18;

/** Characters that reorder or hide text. Persian and emoji need the two joiners. */
const DECEPTIVE = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** @param {string} text */
function printable(text) {
  return text.replace(DECEPTIVE, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Leaves the element alone if nothing has changed, so that a selection survives.
 * @param {Element} element
 * @param {Node[]} nodes
 */
function show(element, nodes) {
  const old = element.childNodes;
  if (old.length !== nodes.length || nodes.some((node, i) => !node.isEqualNode(old[i] ?? null))) {
    element.replaceChildren(...nodes);
  }
}

/** @param {string} text */
function note(text) {
  return make("p", "quiet", printable(text));
}

/**
 * @param {number} value
 * @returns {[digits: string, prefix: string]}
 */
export function scaled(value) {
  const prefixes = ["", "k", "M", "G"];
  let power = 0;
  while (power < prefixes.length - 1 && value >= 999.5 * 1000 ** power) power += 1;
  return [String(Number((value / 1000 ** power).toPrecision(3))), prefixes[power] ?? ""];
}

/** @param {number | null | undefined} bits */
export function rate(bits) {
  return bits == null ? null : `${scaled(bits).join(" ")}bit/s`;
}

/** @param {number | null | undefined} value */
export function millis(value) {
  return value == null ? null : `${value.toFixed(1)} ms`;
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/**
 * Gives a table, and a note if it leaves rows out. A column that no row fills is left out too.
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} allColumns
 * @param {string} ifNone
 * @param {string} className
 */
function table(rows, allColumns, ifNone, className = "rows stacks") {
  if (rows.length === 0) return [note(ifNone)];
  const shown = rows.slice(0, MAX_ROWS);
  const columns = allColumns.filter(([, read]) => shown.some((row) => (read(row) ?? "") !== ""));
  const lines = shown.map((row) => {
    const cells = columns.map(([title, read]) => {
      const text = printable(String(read(row) ?? ""));
      const kind = text.length <= LONGEST_FIGURE ? "figure" : "";
      const cell = make("td", text ? kind : "empty", text || "–");
      cell.dataset.title = title;
      return cell;
    });
    return make("tr", "", ...cells);
  });
  const head = make("thead", "", make("tr", "", ...columns.map(([it]) => make("th", "", it))));
  const nodes = [make("table", className, head, make("tbody", "", ...lines))];
  if (rows.length > MAX_ROWS) nodes.push(note(`${rows.length - MAX_ROWS} more are not shown.`));
  return nodes;
}

/**
 * Draws the verdict on one of the `daemons` of `fairlag status --json`, and its main facts.
 * @param {Element} element
 * @param {Status} status
 */
export function drawStatus(element, status) {
  const tone = status.not_ready ? "bad" : status.advice.length > 0 ? "warn" : "good";
  const facts = [`Version ${status.version}, up ${duration(status.uptime_s)}.`];
  for (const name of /** @type {const} */ (["down", "up", "shared"])) {
    const link = status[name];
    if (link) facts.push(`Capacity ${name}: ${rate(link.capacity_bps) ?? link.reason}.`);
  }
  show(element, [
    make("p", `verdict ${tone}`, printable(status.verdict)),
    ...status.advice.slice(1).map((it) => make("p", "verdict warn", printable(`Also: ${it}.`))),
    note(facts.join(" ")),
  ]);
}

/** @param {Device} device */
function terms({ group, weight, down, up }) {
  /** @param {keyof DeviceRates} key */
  const both = (key) =>
    [down[key] && `${rate(down[key])} down`, up[key] && `${rate(up[key])} up`]
      .filter(Boolean)
      .join(", ");
  const parts = [
    group && `in ${group}`,
    weight && `weight ${weight}`,
    both("cap_bps") && `at most ${both("cap_bps")}`,
    both("guarantee_bps") && `at least ${both("guarantee_bps")}`,
  ];
  return parts.filter(Boolean).join("; ");
}

/**
 * Draws the `devices` of `fairlag devices --json`.
 * @param {Element} element
 * @param {Device[]} devices
 */
export function drawDevices(element, devices) {
  /** @type {Column<Device>[]} */
  const columns = [
    ["Device", (it) => it.name],
    ["Addresses", (it) => it.addresses.join(", ")],
    ["Down", (it) => rate(it.down.rate_bps)],
    ["Up", (it) => rate(it.up.rate_bps)],
    ["Share down", (it) => rate(it.down.share_bps)],
    ["Share up", (it) => rate(it.up.share_bps)],
    ["Games", (it) => it.games.join(", ")],
    ["Terms", terms],
  ];
  show(element, table(devices, columns, "No device has been seen yet."));
}

/** @param {Spike} spike */
function cause(spike) {
  const words = {
    device: `Traffic of ${spike.device}`,
    wifi: "The Wi-Fi",
    isp: "The ISP",
    beyond: "Beyond the ISP",
    unknown: "Unknown",
  };
  return words[spike.cause] ?? spike.cause;
}

/** @param {Game} game */
function gameBlock(game) {
  /** @type {[string, Percentiles | null][]} */
  const measures = [
    ["Jitter down", game.jitter_ms.down],
    ["Jitter up", game.jitter_ms.up],
    ["Queue down", game.queue_ms.down],
    ["Queue up", game.queue_ms.up],
    ["Queue in the home", game.queue_ms.lan],
  ];
  /** @type {Column<[string, Percentiles | null]>[]} */
  const percentiles = [
    ["In ms", ([title]) => title],
    ["Median", ([, it]) => it?.p50.toFixed(1)],
    ["90%", ([, it]) => it?.p90.toFixed(1)],
    ["99%", ([, it]) => it?.p99.toFixed(1)],
    ["Worst", ([, it]) => it?.max.toFixed(1)],
  ];
  /** @type {Column<Spike>[]} */
  const spikeColumns = [
    ["Spike", (it) => `${duration(it.s_ago)} ago`],
    ["Delay", (it) => `+${Math.round(it.delay_ms)} ms`],
    ["Lasted", (it) => `${(it.duration_ms / 1000).toFixed(1)} s`],
    ["Cause", cause],
    ["Evidence", (it) => it.evidence],
  ];
  const spikes = game.spikes.slice(-MAX_SPIKES).reverse();
  const when = game.live
    ? `Playing for ${duration(game.duration_s)}`
    : `Played ${duration(game.started_s_ago)} ago for ${duration(game.duration_s)}`;
  const count = game.spike_count === 1 ? "1 spike" : `${game.spike_count || "no"} spikes`;
  const latest = spikes.length < game.spike_count ? ` These are the last ${spikes.length}.` : "";
  const known = measures.filter(([, it]) => it);
  return make(
    "div",
    "game",
    make("h3", "", make("bdi", "", printable(game.device)), ` with ${printable(game.server)}`),
    note(`${when}, with ${count}.${latest}`),
    ...(spikes.length > 0 ? table(spikes, spikeColumns, "") : []),
    ...table(known, percentiles, "Nothing has been measured yet.", "rows"),
  );
}

/**
 * Draws the `games` of `fairlag games --json`.
 * @param {Element} element
 * @param {Game[]} games
 */
export function drawGames(element, games) {
  const nodes = games.slice(0, MAX_GAMES).map(gameBlock);
  if (games.length === 0) nodes.push(note("No game has been played in the last day."));
  if (games.length > MAX_GAMES) nodes.push(note(`${games.length - MAX_GAMES} more are not shown.`));
  show(element, nodes);
}

/**
 * Draws the matches in a proxy's status.
 * @param {Element} element
 * @param {NonNullable<Status["matches"]>} matches
 */
export function drawMatches(element, matches) {
  /** @type {Column<(typeof matches)[number]>[]} */
  const columns = [
    ["Match", (it) => it.name],
    ["Towards", (it) => it.remote],
    ["Players", (it) => it.players],
    ["Updates", (it) => it.updates],
    ["Actions", (it) => it.actions],
    ["Round trip", (it) => millis(it.rtt_ms)],
    ["Median hold", (it) => millis(it.hold_ms?.p50)],
  ];
  show(element, table(matches, columns, "There is no match."));
}

/**
 * Draws the links in a relay's status.
 * @param {Element} element
 * @param {NonNullable<Status["links"]>} links
 */
export function drawLinks(element, links) {
  /** @type {Column<(typeof links)[number]>[]} */
  const columns = [
    ["Relay", (it) => it.name],
    ["Address", (it) => it.address],
    ["Link", (it) => (it.up ? (it.in_mesh ? "mesh" : "spare") : "down")],
    ["Delay", (it) => millis(it.delay_ms)],
    ["Loss", (it) => `${it.loss_pct.toFixed(1)}%`],
  ];
  show(element, table(links, columns, "No other relay is known."));
}

/**
 * Draws the `players` of `fairlag players --json`.
 * @param {Element} element
 * @param {Player[]} players
 */
export function drawPlayers(element, players) {
  /** @type {Column<Player>[]} */
  const columns = [
    ["Address", (it) => it.address],
    ["Match", (it) => it.match],
    ["Client", (it) => it.player],
    ["State", (it) => it.state],
    ["Round trip", (it) => millis(it.rtt_ms)],
    ["Last hop", (it) => millis(it.last_hop_ms)],
    ["Wait", (it) => millis(it.wait_ms)],
    ["Actions", (it) => it.actions],
    ["Late", (it) => it.late],
    ["Published", (it) => it.published],
    ["Delivered", (it) => it.delivered],
    ["Dropped", (it) => it.dropped],
  ];
  show(element, table(players, columns, "Nobody is playing."));
}
