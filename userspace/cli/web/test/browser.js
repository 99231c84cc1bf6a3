// node browser.js URL PICTURES TEXT...
//
// Opens a daemon's page in headless Chromium, as a desktop and as a phone in the dark, and checks
// that it shows each TEXT. It saves a picture of each, with a path that begins with PICTURES.
// tests/operation/page.rs runs this beside the daemons.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, pictures, ...texts] = process.argv.slice(2);
const executablePath =
  process.env.CHROMIUM ??
  execFileSync("sh", ["-c", "command -v chromium-headless-shell || command -v chromium"])
    .toString()
    .trim();

const SCREENS = [
  { name: "desktop", viewport: { width: 1100, height: 700 }, colorScheme: "light" },
  { name: "phone", viewport: { width: 360, height: 700 }, colorScheme: "dark", isMobile: true },
];

function isDark(page) {
  return page.evaluate(() => {
    const [red] = getComputedStyle(document.body).backgroundColor.match(/\d+/);
    return Number(red) < 128;
  });
}

/** Whether a chart has pixels in the colour of a trend, which is the only one that is not grey. */
function hasPlotted() {
  return [...document.querySelectorAll("canvas")].some((canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.some((red, i) => i % 4 === 0 && Math.abs(red - data[i + 2]) > 100);
  });
}

async function look(browser, { name, ...screen }) {
  const page = await browser.newPage(screen);
  page.setDefaultTimeout(60000);
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (line) => line.type() === "error" && complaints.push(line.text()));
  page.on("request", (it) => it.url().startsWith(url) || complaints.push(`loads ${it.url()}`));
  await page.goto(url);
  for (const text of texts) await page.getByText(text).first().waitFor();
  while (!(await page.evaluate(hasPlotted))) await page.waitForResponse(/history/);
  await page.screenshot({ path: `${pictures}-${name}.png`, fullPage: true });

  assert.equal(await page.locator("main img, main script").count(), 0, "a name became markup");
  const width = await page.evaluate(() => document.documentElement.scrollWidth);
  assert.ok(width <= screen.viewport.width, `the ${name}'s page is ${width} px wide`);
  assert.equal(await isDark(page), screen.colorScheme === "dark");
  await page.getByRole("button").click();
  assert.equal(await isDark(page), screen.colorScheme !== "dark");
  await Promise.all([page.waitForResponse(/history\/day/), page.selectOption("#span", "day")]);
  assert.deepEqual(complaints, []);

  await page.route("**/api/*", (route) => route.abort());
  await page.getByText("does not answer").waitFor();
  await page.unroute("**/api/*");
  await page.getByText("does not answer").waitFor({ state: "hidden" });
  await page.close();
}

const browser = await chromium.launch({ executablePath });
try {
  for (const screen of SCREENS) await look(browser, screen);
} finally {
  await browser.close();
}
