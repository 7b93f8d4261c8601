// Measures the time from an edit of each lesson until its run is painted, beside a request that does
// nothing and is painted too. Usage: LAUNCHER=target/release/launcher node tests/browser/play.bench.js
// or, for the static folder, FOLDER=target/playground node tests/browser/play.bench.js

import { launchBrowser, settled, startEither } from "./support.js";

/** Runs in the browser: the milliseconds of each edit and of each bare request, sorted. */
async function measure() {
  const run = document.querySelector("#run");
  const edit = () =>
    new Promise((resolve) => {
      document.querySelector('[data-key="ryw"]:enabled').click();
      const observer = new MutationObserver(() => resolve(observer.disconnect()));
      observer.observe(run, { childList: true });
    });
  const bare = () => fetch("page.css").then((response) => response.text());
  const times = [[], []];
  for (let round = 0; round < 41; round++) {
    for (const [place, action] of [edit, bare].entries()) {
      const began = performance.now();
      await action();
      await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
      times[place].push(performance.now() - began);
    }
  }
  return times.map((list) => list.sort((a, b) => a - b));
}

const browser = await launchBrowser();
const { stop, address } = await startEither();
try {
  const page = await browser.newPage({ viewport: { width: 1366, height: 768 } });
  await page.goto(address);
  await settled(page);
  const rows = {};
  for (const lesson of await page.locator("#lesson option").allTextContents()) {
    await page.selectOption("#lesson", lesson);
    await settled(page);
    const [edits, bares] = await page.evaluate(measure);
    rows[lesson] = {
      "median ms": Math.round(edits[20]),
      "slowest ms": Math.round(edits[40]),
      "times a bare request": Number((edits[20] / bares[20]).toFixed(1)),
    };
  }
  console.table(rows);
} finally {
  stop();
  await browser.close();
}
