// Answers questions away from the page's own thread.

// @ts-expect-error: `build` generates it.
import { answer, default as start } from "./simulator.js";

onmessage = async ({ data: { module, question } }) => {
  try {
    await start({ module_or_path: module });
    postMessage({ text: answer(question) });
  } catch (error) {
    postMessage({ error: `${error}` });
  }
};
