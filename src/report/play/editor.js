// The controls for an input file. Each holds one value as it was typed: the simulator judges it.

import { all, one } from "../page.js";

/**
 * An entry of the file, or an event. The settings are the first entry.
 * @typedef {Record<string, any>} Entry
 * @typedef {Entry[]} File
 * Makes a change to the file. Changes in a row to one `field` are undone together.
 * @typedef {(change: () => unknown, field?: string) => void} Edit
 */

const GUARANTEES = { ryw: "read-your-writes", mr: "monotonic-reads", mw: "monotonic-writes", wfr: "writes-follow-reads" };

/** @type {Record<string, Entry>} The keys of each kind of event, with values to start from. */
const EVENTS = {
  deposit: { money: "100" },
  withdraw: { money: "100" },
  query: {},
  transfer: { money: "100", to: "savings" },
  set: { key: "city", value: "Oslo" },
  get: { key: "city" },
};

/** @type {Edit} */
let edit;

/**
 * @param {string} tag
 * @param {Record<string, unknown>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElement}
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @param {(Node | string)[]} children */
export const row = (...children) => make("div", { className: "row" }, ...children);

/**
 * @param {File} file
 * @returns {string[]}
 */
export const branchIds = (file) => file.filter(({ type }) => type === "branch").map(({ id }) => id);

/** @param {File} file */
const faultsOf = (file) => file.filter(({ type }) => !["settings", "customer", "branch"].includes(type));

/**
 * @param {File} file
 * @returns {Entry[]}
 */
const eventsOf = (file) => file.flatMap(({ events }) => events ?? []);

/**
 * The key by which the file's events name their branch. It decides the shape of the result.
 * @param {File} file
 */
const targetKey = (file) => (eventsOf(file).length && !eventsOf(file).some(({ dest }) => dest) ? "branch" : "dest");

/**
 * A query in the file's own style, which may be to name no branch.
 * @param {File} file
 * @param {string} id of the customer
 * @returns {Entry}
 */
function newEvent(file, id) {
  const isImplied = targetKey(file) === "branch" && !eventsOf(file).some(({ branch }) => branch) && branchIds(file).includes(id);
  return { interface: "query", ...(!isImplied && { [targetKey(file)]: branchIds(file)[0] }) };
}

/**
 * Names an element by where its value is in the file, as `2/events/0/money`.
 * @param {string} path
 * @param {HTMLElement} element
 */
function at(path, element) {
  Object.assign(element.dataset, { path, key: path.split("/").at(-1) });
  return element;
}

/**
 * @param {string} path
 * @param {string} words
 * @param {() => unknown} change
 */
const button = (path, words, change) => at(path, make("button", { onclick: () => edit(change) }, words));

/**
 * @param {string} path
 * @param {string} what
 * @param {() => unknown} change
 */
function remover(path, what, change) {
  const names = { className: "remove", ariaLabel: `Remove ${what}`, title: `Remove ${what}` };
  // The second click of a double click would hit the button that has moved up in this one's place.
  const onclick = (/** @type {MouseEvent} */ { detail }) => detail < 2 && edit(change);
  return at(`${path}/remove`, make("button", { ...names, onclick }, "×"));
}

/**
 * @param {string} path
 * @param {string} label
 * @param {string} value
 * @param {(typed: string) => unknown} store
 * @param {string} placeholder
 */
function field(path, label, value, store, placeholder = "") {
  const input = /** @type {HTMLInputElement} */ (make("input", { value, placeholder, spellcheck: false }));
  input.oninput = () => edit(() => store(input.value), path);
  return make("label", {}, `${label} `, at(path, input));
}

/**
 * A field for one key. Left empty, the key is absent.
 * @param {string} path of the entry
 * @param {Entry} entry
 * @param {string} key
 */
function keyField(path, entry, key, label = key, placeholder = "") {
  return field(`${path}/${key}`, label, entry[key] ?? "", (typed) => (entry[key] = typed || null), placeholder);
}

/**
 * @param {string} path
 * @param {string} label
 * @param {string[]} options
 * @param {string} value
 * @param {(chosen: string) => unknown} store
 */
function choice(path, label, options, value, store) {
  const items = [...new Set([...options, value])].map((option) => new Option(option));
  const select = /** @type {HTMLSelectElement} */ (make("select", {}, ...items));
  select.value = value;
  select.onchange = () => edit(() => store(select.value));
  if (!label) select.ariaLabel = "operation";
  return make("label", {}, `${label} `, at(path, select));
}

/**
 * @param {string} path
 * @param {string} label
 * @param {boolean} checked
 * @param {(on: boolean) => unknown} store
 */
function toggle(path, label, checked, store) {
  const onchange = () => edit(() => store(!checked));
  return make("label", {}, at(path, make("input", { type: "checkbox", checked, onchange })), label);
}

/**
 * @param {string} path
 * @param {Entry} entry
 */
function guarantees(path, entry) {
  const on = Object.keys(GUARANTEES).filter((initials) => entry.guarantees === "all" || entry.guarantees.includes(initials));
  const toggles = Object.entries(GUARANTEES).map(([initials, name]) =>
    toggle(`${path}/guarantees/${initials}`, name, on.includes(initials), (isOn) => {
      entry.guarantees = (isOn ? [...on, initials] : on.filter((other) => other !== initials)).join() || "none";
    }),
  );
  return make("div", { className: "pairs" }, ...toggles);
}

/** @param {File} file */
function switches(file) {
  const settings = file[0];
  const copies = branchIds(file).map((_, place) => `${place + 1}`);
  const general = guarantees("0", settings);
  const customers = file.filter(({ type }) => type === "customer");
  if (customers.length && customers.every((entry) => entry.guarantees)) {
    general.querySelectorAll("input").forEach((box) => Object.assign(box, { disabled: true, checked: false, indeterminate: true }));
    general.append(make("p", {}, "Every customer has its own guarantees, below."));
  }
  return [
    make("h2", {}, "Switches"),
    general,
    make(
      "div",
      { className: "pairs" },
      toggle("0/withdrawals", "escrow", settings.withdrawals === "escrow", (on) => (settings.withdrawals = on ? "escrow" : "local")),
      toggle("0/concurrent", "customers at once", settings.concurrent, (on) => (settings.concurrent = on)),
    ),
    row(
      choice("0/on-behind", "a branch that is behind will", ["fail", "wait", "pull"], settings["on-behind"], (to) => (settings["on-behind"] = to)),
      choice("0/copies", "copies", copies, settings.copies, (to) => (settings.copies = to)),
      keyField("0", settings, "delay"),
      keyField("0", settings, "seed", "seed", "0"),
    ),
  ];
}

/**
 * @param {File} file
 * @param {string} path
 * @param {Entry} owner the customer entry
 * @param {number} place
 */
function eventRow(file, path, { id, events }, place) {
  const event = events[place];
  const target = event.dest ?? event.branch ?? id;
  const kind = choice(`${path}/interface`, "", Object.keys(EVENTS), event.interface, (to) => {
    for (const key of ["money", "to", "key", "value"]) event[key] = key in EVENTS[to] ? (event[key] ?? EVENTS[to][key]) : null;
    event.interface = to;
  });
  const controls = [
    kind,
    ...Object.keys(EVENTS[event.interface]).map((key) => keyField(path, event, key)),
    choice(`${path}/${targetKey(file)}`, "branch", [...branchIds(file), "any"], target, (to) => (event[targetKey(file)] = to)),
    keyField(path, event, "account", "account", "shared"),
    keyField(path, event, "at", "at", "0"),
    remover(path, "the event", () => events.splice(place, 1)),
  ];
  return at(path, make("div", { className: "row event" }, ...controls));
}

/**
 * @param {File} file
 * @param {Entry} entry
 */
function customer(file, entry) {
  const place = file.indexOf(entry);
  const [path, name, events] = [`${place}`, `Customer ${entry.id}`, /** @type {Entry[]} */ (entry.events)];
  const parts = [
    make("legend", {}, name),
    row(
      toggle(`${path}/own`, "own guarantees", Boolean(entry.guarantees), (on) => (entry.guarantees = on ? file[0].guarantees : null)),
      button(`${path}/add`, "Add an event", () => events.push(newEvent(file, entry.id))),
      remover(path, name.toLowerCase(), () => file.splice(place, 1)),
    ),
    entry.guarantees ? guarantees(path, entry) : "",
    ...events.map((_, index) => eventRow(file, `${path}/events/${index}`, entry, index)),
  ];
  return at(path, make("fieldset", {}, ...parts));
}

/**
 * @param {File} file
 * @param {Entry} entry
 */
function fault(file, entry) {
  const place = file.indexOf(entry);
  const keys = Object.keys(entry.type === "message" ? entry : { ...entry, at: 0 }).filter((key) => key !== "type");
  const ids = (/** @type {string} */ typed) => typed.split(/[\s,]+/).filter(Boolean);
  const fields = keys.map((key) => {
    const path = `${place}/${key}`;
    if (key === "customers") return field(path, key, entry[key].join(" "), (typed) => (entry[key] = ids(typed)));
    if (key !== "groups") return keyField(`${place}`, entry, key, key, key === "at" ? "0" : "");
    const groups = /** @type {string[][]} */ (entry.groups).map((group) => group.join(" "));
    return field(path, key, groups.join(" | "), (typed) => (entry.groups = typed.split("|").map(ids)));
  });
  const remove = remover(`${place}`, `the ${entry.type}`, () => file.splice(place, 1));
  return at(`${place}`, make("fieldset", {}, make("legend", {}, entry.type), row(...fields, remove)));
}

/**
 * The lowest id that none of these entries has.
 * @param {Entry[]} entries
 */
function freeId(entries) {
  let free = 1;
  while (entries.some(({ id }) => id === `${free}`)) free++;
  return `${free}`;
}

/**
 * @param {File} file
 * @param {Entry[]} branches
 */
function branchControls(file, branches) {
  const chips = branches.map((branch) => {
    const place = file.indexOf(branch);
    const remove = remover(`${place}`, `branch ${branch.id}`, () => file.splice(place, 1));
    return make("span", {}, `Branch ${branch.id} `, branches.length > 1 ? remove : "");
  });
  const [first] = branches;
  return [
    at("branches", make("h2", {}, "Branches")),
    row(...chips),
    row(
      field(`${file.indexOf(first)}/balance`, "opening balance", first.balance, (typed) => branches.forEach((branch) => (branch.balance = typed))),
      button("add-branch", "Add a branch", () => file.push({ id: freeId(branches), type: "branch", balance: first.balance })),
    ),
  ];
}

/**
 * Builds the controls anew, and keeps the focus where it was.
 * @param {File} file
 * @param {Edit} onEdit
 */
export function showFile(file, onEdit) {
  edit = onEdit;
  const ofType = (/** @type {string} */ wanted) => file.filter(({ type }) => type === wanted);
  const customers = ofType("customer");
  const newCustomer = (id = freeId(customers)) => ({ id, type: "customer", events: [newEvent(file, id)] });
  const focused = document.activeElement?.getAttribute("data-path");
  one("#editor").replaceChildren(
    ...switches(file),
    at("faults", make("h2", {}, "Faults")),
    make("p", {}, "Click a message in the diagram to lose it or hold it up, or a branch's line to crash it."),
    ...faultsOf(file).map((entry) => fault(file, entry)),
    at("customers", make("h2", {}, "Customers")),
    ...customers.map((entry) => customer(file, entry)),
    at("events", row(button("add-customer", "Add a customer", () => file.push(newCustomer())))),
    ...branchControls(file, ofType("branch")),
  );
  if (focused) (control(focused) ?? control("add-customer"))?.focus({ preventScroll: true });
}

/** @param {string} path */
function control(path) {
  return /** @type {HTMLElement | null} */ (document.querySelector(`[data-path="${CSS.escape(path)}"]`));
}

/**
 * Says so beside each fault that struck nothing.
 * @param {File} file
 * @param {number[]} places among the faults
 */
export function showIdle(file, places) {
  all(".idle").forEach((note) => note.remove());
  for (const place of places) {
    const note = make("p", { className: "idle", role: "status" }, "No such message is sent, so this strikes nothing.");
    control(`${file.indexOf(faultsOf(file)[place])}`)?.append(note);
  }
}

/**
 * The path of the value on each line of `JSON.stringify(value, null, 1)`.
 * @param {unknown} value
 * @param {string[]} path
 * @returns {string[][]}
 */
function pathsOfLines(value, path) {
  const members = typeof value === "object" && value ? Object.entries(value) : [];
  if (!members.length) return [path];
  return [path, ...members.flatMap(([key, member]) => pathsOfLines(member, [...path, key])), path];
}

/**
 * Puts a cause beside the control at fault, or takes it away. Returns whether there is such a control.
 * @param {File} file
 * @param {{cause: string, line?: number, key?: string}} [trouble]
 */
export function showTrouble(file, trouble) {
  document.querySelector("#trouble")?.remove();
  all("[aria-invalid]").forEach((element) => element.removeAttribute("aria-invalid"));
  if (!trouble) return false;
  const path = trouble.line ? (pathsOfLines(file, [])[trouble.line - 1] ?? []) : [];
  const around = path.map((_, cut) => control(path.slice(0, path.length - cut).join("/")));
  const guilty = [...around, control(`${trouble.key}`), control(`0/${trouble.key}`)].find(Boolean);
  if (!guilty) return false;
  guilty.ariaInvalid = "true";
  guilty.setAttribute("aria-errormessage", "trouble");
  const message = make("p", { id: "trouble", role: "alert" }, trouble.cause);
  (guilty.closest(".row") ?? guilty).after(message);
  message.scrollIntoView({ block: "nearest" });
  return true;
}
