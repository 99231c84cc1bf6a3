// Plots a history with uPlot, which a script tag has loaded: one chart for the trends of each unit.

/** @import { History, Trend } from "./documents" */
/** @import Plot from "uplot" */

import { millis, rate, scaled } from "./views.js";

/** @type {typeof Plot} */
const uPlot = Reflect.get(globalThis, "uPlot");

const HEIGHT = 170;

/** A chart begins with the first sample, but is at least this many steps wide. */
const LEAST_STEPS = 120;

/** How each unit is written, and the least top of its scale, so that noise looks small. */
const UNITS = {
  ms: { long: millis, suffix: " ms", least: 10 },
  bps: { long: rate, suffix: "", least: 1e5 },
  count: { long: (/** @type {number} */ it) => scaled(it).join(""), suffix: "", least: 1 },
};

/** @param {string} name */
function colour(name) {
  return () => getComputedStyle(document.documentElement).getPropertyValue(name);
}

/**
 * @param {HTMLElement} box
 * @param {Trend["unit"]} unit
 * @param {Trend[]} trends
 */
function makeChart(box, unit, trends) {
  const { long, suffix, least } = UNITS[unit];
  const axis = { stroke: colour("--text"), grid: { stroke: colour("--grid"), width: 1 } };
  /** @param {number} time */
  const clock = (time) =>
    new Date(time * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit" });
  /** @type {Plot.Options} */
  const options = {
    width: box.clientWidth,
    height: HEIGHT,
    cursor: { drag: { x: false }, y: false },
    scales: { y: { range: (_, _min, max) => [0, Math.max(least, (max ?? 0) * 1.05)] } },
    axes: [
      {
        ...axis,
        size: 30,
        space: 80,
        incrs: [60, 120, 300, 600, 1800, 3600, 10800, 21600],
        values: (_, ticks) => ticks.map(clock),
      },
      { ...axis, size: 62, values: (_, ticks) => ticks.map((it) => scaled(it).join("") + suffix) },
    ],
    series: [
      { label: "At", value: (_, time) => (time == null ? "present" : clock(time)) },
      ...trends.map((trend, index) => ({
        label: trend.title,
        stroke: colour(index === 0 ? "--first" : "--second"),
        width: 1.5,
        points: { show: false },
        // Without a cursor, the legend shows the latest value.
        value: (/** @type {Plot} */ chart, /** @type {number | null} */ pointed) => {
          const value = chart.cursor.idx == null ? chart.data[index + 1]?.at(-1) : pointed;
          return (value == null ? null : long(value)) ?? "–";
        },
      })),
    ],
  };
  const chart = new uPlot(options, [[]], box);
  new ResizeObserver(() => chart.setSize({ width: box.clientWidth, height: HEIGHT })).observe(box);
  return chart;
}

/** @param {Trend} trend */
function knownSteps({ values }) {
  const first = values.findIndex((it) => it != null);
  return first < 0 ? 0 : values.length - first;
}

export class Charts {
  /** @type {Map<string, Plot>} */
  #charts = new Map();
  #element;

  /** @param {HTMLElement} element */
  constructor(element) {
    this.#element = element;
  }

  /** @param {History} history */
  draw({ step_s, trends }) {
    const now = Date.now() / 1000;
    const steps = Math.max(LEAST_STEPS, ...trends.map(knownSteps));
    const times = Array.from({ length: steps }, (_, i) => now - (steps - 1 - i) * step_s);
    for (const unit of /** @type {const} */ (["ms", "bps", "count"])) {
      const own = trends.filter((it) => it.unit === unit);
      if (own.length === 0) continue;
      const chart =
        this.#charts.get(unit) ??
        makeChart(this.#element.appendChild(document.createElement("div")), unit, own);
      this.#charts.set(unit, chart);
      chart.setData([times, ...own.map((it) => it.values.slice(-steps))]);
    }
  }

  /** Takes on the page's colours. */
  repaint() {
    for (const chart of this.#charts.values()) chart.redraw();
  }
}
