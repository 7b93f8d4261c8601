// Puts the page's questions to the simulator in WebAssembly, in place of `launcher play`.
//
// Each is answered in a worker. A run cannot be interrupted from inside, so ending the worker is
// what bounds its time, and what stops it when the page has moved on.

const SECONDS = 10;

const compiled = fetch(new URL("simulator_bg.wasm", import.meta.url))
  .then((response) => response.arrayBuffer())
  .then((bytes) => WebAssembly.compile(bytes))
  .catch(() => undefined);

/** @type {Worker[]} */
const idle = [];

/** @param {string} cause */
const trouble = (cause) => ({ trouble: { cause } });

/**
 * @param {object} question
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>} the answer, which may be a trouble
 */
export async function answer(question, signal) {
  const module = await compiled;
  if (!module) return trouble("The simulator cannot be loaded. Reload the page, in a browser that allows WebAssembly.");
  const worker = idle.pop() ?? new Worker(new URL("worker.js", import.meta.url), { type: "module" });
  return new Promise((resolve) => {
    /** @type {(answered: object, isSound?: boolean) => void} */
    const end = (answered, isSound) => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
      if (isSound) idle.push(worker);
      else worker.terminate();
      resolve(answered);
    };
    const abort = () => end(trouble("The file has changed."));
    const late = trouble(`This took more than ${SECONDS}s, and was stopped. Shorten its times, or use fewer events.`);
    const timer = setTimeout(end, SECONDS * 1000, late);
    if (signal?.aborted) return abort();
    signal?.addEventListener("abort", abort);
    worker.onmessage = ({ data }) => (data.text ? end(JSON.parse(data.text), true) : end(trouble(`The simulator failed: ${data.error}`)));
    worker.onerror = () => end(trouble("The simulator cannot be started. Reload the page."));
    worker.postMessage({ module, question: JSON.stringify(question) });
  });
}

/** @returns {Promise<any>} the lessons */
export const starts = () => answer({ want: "starts" });
