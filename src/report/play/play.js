// Holds the input file and its earlier versions, and shows what the simulator makes of it.

import { all, one, showRun } from "../page.js";
import { showFile, showIdle, showTrouble } from "./editor.js";
import { answer, starts } from "./engine.js";
import { readLink, writeLink } from "./link.js";
import { offerFaults } from "./menu.js";
import { acceptTexts, showPaper, submit } from "./paper.js";

/**
 * @typedef {import("./editor.js").Entry} Entry
 * @typedef {import("./paper.js").Upload} Upload
 * All that the page shows. `result` is one of the user's own, to be graded.
 * @typedef {{name: string, file: Entry[], rights?: boolean, result?: Upload & {text: string}}} Version
 */

/** A search tries this many runs, and begins no round after this many milliseconds. */
const SEARCH = { runs: 500, time: 3000 };
const OWN_ADVICE = "Change a switch, or click a message or a branch's line. The address always holds what you see.";

/** @type {{trouble?: {cause: string}, starts: {name: string, advice?: string, file: Entry[]}[]}} */
const { trouble: failure, starts: lessons } = await starts();
const choices = /** @type {HTMLSelectElement} */ (one("#lesson"));
const rights = /** @type {HTMLInputElement} */ (one("#rights"));

/** @type {Version} */
let present;
/** @type {Version[][]} */
const [past, future] = [[], []];
/** @type {string | undefined} The field that the last change was typed in. */
let typedIn;
/** Ends the questions about the version before. */
let outdated = new AbortController();
/** @type {Record<string, import("./menu.js").Message>} The messages of the run that is shown. */
let messages = {};
/** The name of the file whose run is shown. */
let shown = "";

/** @param {string} text */
function say(text) {
  one("#status").textContent = text;
}

const input = () => JSON.stringify(present.file, null, 1);

/**
 * Asks about the file. There is no answer if the file changes meanwhile, or if it has a trouble,
 * which is then shown.
 * @param {string} want
 * @param {object} [more]
 */
async function ask(want, more) {
  const [{ file }, { signal }] = [present, outdated];
  const answered = await answer({ want, input: input(), rights: Boolean(present.rights), ...more }, signal);
  if (signal.aborted) return;
  const isPlaced = showTrouble(file, answered.trouble);
  if (!answered.trouble) return answered;
  say(isPlaced ? "The file cannot run as it is. The cause is beside the marked control." : answered.trouble.cause);
}

/** Shows the run of the present file, and its grade. If it has no run, the last one stays, faded. */
async function run(news = "") {
  const [pane, { signal }, { result }] = [one("#run"), outdated, present];
  pane.ariaBusy = "true";
  const answered = await ask("run");
  const graded = answered && result && (await answer({ want: "grade", input: input(), result: { bytes: result.bytes } }, signal));
  if (signal.aborted) return;
  pane.classList.toggle("stale", !answered);
  one("#grade").hidden = !graded;
  one("#grade").className = graded?.class ?? "";
  one("#grade pre").textContent = graded?.grade ?? graded?.trouble.cause;
  if (answered) {
    const isEdit = shown === present.name;
    const { scrollLeft = 0, scrollTop = 0 } = (isEdit && document.querySelector("#diagram")) || {};
    const hadFocus = pane.contains(document.activeElement);
    // The simulator has escaped all users' text in it, as in a report.
    pane.replaceChildren(...new DOMParser().parseFromString(answered.text, "text/html").body.childNodes);
    [messages, shown] = [answered.messages, present.name];
    showIdle(present.file, answered.idle);
    say(news);
    showRun(isEdit);
    one("#diagram").scrollTo(scrollLeft, scrollTop);
    if (hadFocus) one("#diagram").focus({ preventScroll: true });
  }
  pane.ariaBusy = "false";
}

/** Keeps the present version in the browser's history, and its file in the address. */
async function remember() {
  const { signal } = outdated;
  history.replaceState(present, "");
  const link = await writeLink(present.name, input(), Boolean(present.rights));
  if (!signal.aborted) history.replaceState(present, "", link);
}

/** Shows the present version. The controls stay as they are while one is typed in. */
function show(news = "") {
  outdated.abort();
  outdated = new AbortController();
  const names = new Set([...lessons.map(({ name }) => name), present.name]);
  choices.replaceChildren(...[...names].map((name) => new Option(name, name, false, name === present.name)));
  rights.checked = Boolean(present.rights);
  one("#advice").textContent = lessons.find(({ name }) => name === present.name)?.advice ?? OWN_ADVICE;
  one("#undo").toggleAttribute("disabled", !past.length);
  one("#redo").toggleAttribute("disabled", !future.length);
  if (!typedIn) showFile(present.file, edit);
  remember();
  run(news);
}

/**
 * @param {() => unknown} change
 * @param {string} [field]
 * @param {string} [news]
 */
function edit(change, field, news) {
  if (present && (!field || field !== typedIn)) past.push(structuredClone(present));
  [typedIn, future.length] = [field, 0];
  change();
  show(news);
}

/**
 * Goes to another file. Back then returns to this one, as it is now.
 * @param {Version} version
 * @param {string} [news]
 */
function begin({ name, file, rights: drawsRights }, news) {
  if (history.state) history.pushState(null, "");
  edit(() => (present = structuredClone({ name, file, rights: drawsRights })), undefined, news);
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

/** @type {(drawsRights?: boolean) => import("./paper.js").Purpose} */
const ownInput = (drawsRights) => ({
  title: "Your input file",
  action: "Run it",
  name: "Your input",
  async take(upload) {
    const reading = await answer({ want: "open", upload });
    if (reading.file) begin({ name: upload.name, file: reading.file, rights: drawsRights });
    return reading;
  },
});

/** @type {import("./paper.js").Purpose} */
const ownResult = {
  title: "Your program's result for this input",
  action: "Grade it",
  name: "Your result",
  async take(upload) {
    const reading = await answer({ want: "grade", input: input(), result: upload });
    if (!reading.trouble) edit(() => (present.result = { ...upload, text: reading.text }));
    return reading;
  },
};

/** Shows what this place in the browser's history held, or else what its address holds. */
async function arrive() {
  if (history.state) return edit(() => (present = history.state));
  if (!location.hash) return begin(lessons[0]);
  const link = await readLink(location.hash);
  if (typeof link === "string") return begin(present ?? lessons[0], link);
  const blob = new Blob([/** @type {BlobPart} */ (link.bytes)]);
  if (await submit(ownInput(link.rights), blob, link.name)) return;
  begin(present ?? lessons[0], "The input file in this link cannot run as it is.");
}

async function findBreak() {
  const began = performance.now();
  let runs = 0;
  while (runs < SEARCH.runs && performance.now() - began < SEARCH.time) {
    say(`Searching for a break… ${runs} runs`);
    const found = await ask("break", { first: runs });
    if (!found) return;
    if (found.file) return edit(() => (present.file = found.file), undefined, found.text);
    runs += found.runs;
  }
  say(`No break in ${runs} runs under random faults. Switch a guarantee or escrow off, and ask again.`);
}

/** @param {HTMLButtonElement} button */
async function save(button) {
  const answered = await ask(`${button.dataset.save}`);
  if (!answered) return;
  const href = URL.createObjectURL(new Blob([answered.text], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: button.value }).click();
  if (button.dataset.save === "input") say(`Saved. Replay it: launcher ${button.value} --simulate --check`);
}

function listen() {
  choices.onchange = () => begin(lessons[choices.selectedIndex]);
  rights.onchange = () => edit(() => (present.rights = rights.checked));
  one("#undo").onclick = () => travel(past, future);
  one("#redo").onclick = () => travel(future, past);
  one("#break").onclick = findBreak;
  one("#own-input").onclick = async () => showPaper(ownInput(), (await ask("input"))?.text ?? input());
  one("#own-result").onclick = () => showPaper(ownResult, present.result?.text ?? "", present.result?.name);
  one("#ungrade").onclick = () => edit(() => delete present.result);
  for (const button of /** @type {HTMLButtonElement[]} */ (all("[data-save]"))) {
    button.onclick = () => save(button);
  }
  document.addEventListener("keydown", (event) => {
    if (!(event.ctrlKey || event.metaKey) || event.key.toLowerCase() !== "z" || all("dialog[open]").length) return;
    event.preventDefault();
    if (event.shiftKey) travel(future, past);
    else travel(past, future);
  });
  window.addEventListener("popstate", arrive);
  acceptTexts(ownInput());
  offerFaults(
    (key) => messages[key],
    (fault) => {
      one("#diagram").focus({ preventScroll: true });
      edit(() => present.file.push(fault));
    },
  );
}

if (failure) say(failure.cause);
else {
  await arrive();
  listen();
}
