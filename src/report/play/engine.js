// Puts the page's questions to `launcher play`. The static folder has another file in this place.

/**
 * @param {object} question
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>} the answer, which may be a trouble
 */
export function answer(question, signal) {
  const cause = "The playground does not answer. Start `launcher play` again on the same --port: your edits are still here.";
  return fetch("answer", { method: "POST", body: JSON.stringify(question), signal })
    .then((response) => response.json())
    .catch(() => ({ trouble: { cause } }));
}

/** @returns {Promise<any>} the lessons, after the file that the launcher was given */
export const starts = () => fetch("starts").then((response) => response.json());
