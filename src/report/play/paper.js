// The dialog in which users bring a text of their own, and see what is wrong with it at its place.

import { one } from "../page.js";
import { make } from "./editor.js";
import { binary } from "./link.js";

/**
 * @typedef {{cause: string, line?: number, column?: number}} Remark
 * @typedef {{name: string, bytes: string}} Upload
 * What became of an upload. `text` is absent if it could not even be decoded.
 * @typedef {{text?: string, trouble?: Remark, warnings?: Remark[]}} Reading
 * What the dialog asks for, the name of a text that has none, and who takes the text.
 * @typedef {{title: string, action: string, name: string, take: (upload: Upload) => Promise<Reading>}} Purpose
 */

/** The largest text that is read. */
const BYTES = 256 << 10;

const dialog = /** @type {HTMLDialogElement} */ (one("#paper"));
const area = /** @type {HTMLTextAreaElement} */ (one("#paper textarea"));
const chooser = /** @type {HTMLInputElement} */ (one("#chooser"));

/** @type {Purpose} */
let purpose;
let name = "";

/**
 * Where the word that a remark points at begins and ends. Columns count characters, not UTF-16 units.
 * @param {Remark} remark
 */
function span({ line = 1, column = 1 }) {
  const lines = area.value.split("\n");
  const before = [...lines.slice(0, line - 1), [...(lines[line - 1] ?? "")].slice(0, column - 1).join("")];
  const start = before.join("\n").length;
  return [start, start + (area.value.slice(start).match(/^("[^"\n]*"|[\w.+-]+|.)/u)?.[0].length ?? 0)];
}

/**
 * Lists the remarks, and marks their places in a copy of the text that lies behind it.
 * @param {Remark[]} remarks
 * @param {string} kind
 */
function annotate(remarks, kind) {
  const spans = remarks.filter(({ line }) => line).map(span);
  const parts = [];
  let done = 0;
  for (const [start, end] of spans.sort(([a], [b]) => a - b)) {
    if (start < done) continue;
    parts.push(area.value.slice(done, start), make("mark", { className: kind }, area.value.slice(start, end)));
    done = end;
  }
  one("#lines pre").replaceChildren(...parts, `${area.value.slice(done)}\n`);
  const items = remarks.map((remark) => {
    const [start, end] = span(remark);
    const onclick = () => {
      area.setSelectionRange(start, end);
      area.focus({ preventScroll: true });
      const marks = document.querySelectorAll("#lines mark");
      marks[spans.findIndex(([other]) => other === start)]?.scrollIntoView({ block: "center", inline: "nearest" });
    };
    const place = remark.line ? make("button", { onclick }, `Line ${remark.line}, column ${remark.column}`) : "";
    return make("li", { className: kind }, place, ` ${remark.cause}`);
  });
  one("#remarks").replaceChildren(...items);
  items[0]?.querySelector("button")?.click();
}

/**
 * Opens the dialog on a text.
 * @param {Purpose} wanted
 * @param {string} text
 */
export function showPaper(wanted, text, itsName = wanted.name) {
  [purpose, name, area.value] = [wanted, itsName, text];
  one("#paper-title").textContent = wanted.title;
  one("#take").textContent = wanted.action;
  if (!dialog.open) dialog.showModal();
  annotate([], "");
}

/**
 * Hands a text over. The dialog is open afterwards if there is something to say of it.
 * @param {Purpose} wanted
 * @param {Blob} blob
 * @returns {Promise<boolean>} whether it was taken
 */
export async function submit(wanted, blob, itsName = wanted.name) {
  /** @type {Reading} */
  let reading = { trouble: { cause: `${itsName} is too large for the playground: the most is ${BYTES >> 10} KiB.` } };
  if (blob.size <= BYTES) {
    reading = await blob.arrayBuffer().then(
      (buffer) => wanted.take({ name: itsName, bytes: binary(new Uint8Array(buffer)) }),
      () => ({ trouble: { cause: `${itsName} cannot be read. Is it a folder?` } }),
    );
  }
  const { text = dialog.open ? area.value : "", trouble, warnings = [] } = reading;
  if (trouble || warnings.length) {
    showPaper(wanted, text, itsName);
    annotate(trouble ? [trouble] : warnings, trouble ? "error" : "warning");
  } else dialog.close();
  return !trouble;
}

/**
 * Takes files that are dropped, and text that is pasted outside a field.
 * @param {Purpose} usual for when the dialog is closed
 */
export function acceptTexts(usual) {
  const takeFile = (/** @type {File} */ file) => submit(dialog.open ? purpose : usual, file, file.name);
  document.addEventListener("dragover", (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
  document.addEventListener("drop", (event) => {
    const file = event.dataTransfer?.files[0];
    if (!file) return;
    event.preventDefault();
    takeFile(file);
  });
  document.addEventListener("paste", ({ target, clipboardData }) => {
    const [file, text] = [clipboardData?.files[0], clipboardData?.getData("text")];
    if (target instanceof Element && target.closest("input:not([type]), dialog")) return;
    if (text) submit(usual, new Blob([text]));
    else if (file) takeFile(file);
  });
  chooser.onchange = async () => {
    if (chooser.files?.[0]) await takeFile(chooser.files[0]);
    chooser.value = "";
  };
  area.oninput = () => annotate([], "");
  one("#take").onclick = () => submit(purpose, new Blob([area.value]), name);
}
