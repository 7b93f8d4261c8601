// Holds the input file and its earlier versions, and shows what the server makes of it.

import { all, one, showRun } from "../page.js";
import { showFile, showTrouble } from "./editor.js";
import { offerFaults } from "./menu.js";

/**
 * @typedef {import("./editor.js").File} File
 * @typedef {{lesson: number, file: File}} Version
 * @typedef {{text: string, file?: File, trouble?: {cause: string, line?: number, key?: string}}} Answer
 */

/** @type {{title: string, advice: string, file: File}[]} */
const starts = await (await fetch("/starts")).json();
const lessons = /** @type {HTMLSelectElement} */ (one("#lesson"));
const rights = /** @type {HTMLInputElement} */ (one("#rights"));

/** @type {Version} */
let present = { lesson: 0, file: structuredClone(starts[0].file) };
/** @type {Version[][]} */
const [past, future] = [[], []];
/** @type {string | undefined} The field that the last change was typed in. */
let typedIn;
/** Ends the questions about the version before. */
let outdated = new AbortController();

/** @param {string} text */
function say(text) {
  one("#status").textContent = text;
}

/**
 * Asks about the file. There is no answer if the file changes meanwhile, or if it has a trouble,
 * which is then shown.
 * @param {string} want
 * @returns {Promise<Answer | undefined>}
 */
async function ask(want) {
  const [{ file }, { signal }] = [present, outdated];
  const input = JSON.stringify(file.entries, null, 1);
  const body = JSON.stringify({ want, input, seed: file.seed, rights: rights.checked });
  const cause = "The playground does not answer. Start `launcher play` again on the same --port: your edits are still here.";
  /** @type {Answer} */
  const answer = await fetch("/answer", { method: "POST", body, signal })
    .then((response) => response.json())
    .catch(() => ({ trouble: { cause } }));
  if (signal.aborted) return;
  const isPlaced = showTrouble(file, answer.trouble);
  if (!answer.trouble) return answer;
  say(isPlaced ? "The file cannot run as it is. The cause is beside the marked control." : answer.trouble.cause);
}

/** Shows the run of the present file. If it has none, the last run stays, faded. */
async function run(news = "") {
  outdated.abort();
  const { signal } = (outdated = new AbortController());
  const pane = one("#run");
  pane.ariaBusy = "true";
  const answer = await ask("run");
  if (signal.aborted) return;
  pane.classList.toggle("stale", !answer);
  if (answer) {
    const { scrollLeft = 0, scrollTop = 0 } = document.querySelector("#diagram") ?? {};
    const hadFocus = pane.contains(document.activeElement);
    // The server has escaped all users' text in it, as in a report.
    pane.replaceChildren(...new DOMParser().parseFromString(answer.text, "text/html").body.childNodes);
    say(news);
    showRun();
    one("#diagram").scrollTo(scrollLeft, scrollTop);
    if (hadFocus) one("#diagram").focus({ preventScroll: true });
  }
  pane.ariaBusy = "false";
}

/** Shows the present version. The controls stay as they are while one is typed in. */
function show(news = "") {
  lessons.selectedIndex = present.lesson;
  one("#advice").textContent = starts[present.lesson].advice;
  one("#undo").toggleAttribute("disabled", !past.length);
  one("#redo").toggleAttribute("disabled", !future.length);
  if (!typedIn) showFile(present.file, edit);
  run(news);
}

/**
 * @param {() => unknown} change
 * @param {string} [field]
 * @param {string} [news]
 */
function edit(change, field, news) {
  if (!field || field !== typedIn) past.push(structuredClone(present));
  [typedIn, future.length] = [field, 0];
  change();
  show(news);
}

/**
 * Undoes or redoes a change.
 * @param {Version[]} from
 * @param {Version[]} to
 */
function travel(from, to) {
  const version = from.pop();
  if (!version) return;
  to.push(present);
  [present, typedIn] = [version, undefined];
  show();
}

async function findBreak() {
  say("Searching for a break…");
  const { text, file } = (await ask("break")) ?? {};
  if (file) edit(() => (present.file = file), undefined, text);
  else if (text) say(text);
}

/** @param {HTMLButtonElement} button */
async function save(button) {
  const answer = await ask(`${button.dataset.save}`);
  if (!answer) return;
  const href = URL.createObjectURL(new Blob([answer.text], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: button.value }).click();
  if (button.dataset.save === "input") say(`Saved. ${answer.text.split("\n")[0].replace("// ", "")}`);
}

lessons.append(...starts.map(({ title }) => new Option(title)));
lessons.onchange = () => {
  const lesson = lessons.selectedIndex;
  document.querySelector("#diagram")?.scrollTo(0, 0);
  edit(() => (present = { lesson, file: structuredClone(starts[lesson].file) }));
};
rights.onchange = () => run();
one("#undo").onclick = () => travel(past, future);
one("#redo").onclick = () => travel(future, past);
one("#break").onclick = findBreak;
for (const button of /** @type {HTMLButtonElement[]} */ (all("[data-save]"))) {
  button.onclick = () => save(button);
}
document.addEventListener("keydown", (event) => {
  if (!(event.ctrlKey || event.metaKey) || event.key.toLowerCase() !== "z") return;
  event.preventDefault();
  if (event.shiftKey) travel(future, past);
  else travel(past, future);
});
offerFaults((fault) => {
  one("#diagram").focus({ preventScroll: true });
  edit(() => present.file.entries.push(fault));
});
show();
