// Keeps an input file in the part of the address that no server sees: `#name=...&input=...`.
//
// The input is an ordinary file, packed with zlib and written in base64url. So a link stays good for
// as long as the input format does, and zlib's checksum shows one that was cut or changed.

/** The most that a link may unpack to. */
const BYTES = 256 << 10;

/**
 * @param {Uint8Array} bytes
 * @returns {string} with a character for each byte
 */
export const binary = (bytes) => Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");

/**
 * @param {string} name
 * @param {string} input
 * @param {boolean} rights
 */
export async function writeLink(name, input, rights) {
  const packed = new Blob([input]).stream().pipeThrough(new CompressionStream("deflate"));
  const base64 = btoa(binary(new Uint8Array(await new Response(packed).arrayBuffer())));
  const fields = { name, ...(rights && { rights: "on" }), input: base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "") };
  return `#${new URLSearchParams(fields)}`;
}

/**
 * @param {string} hash
 * @returns {Promise<{name: string, rights: boolean, bytes: Uint8Array} | string>} what it holds, or what is wrong with it
 */
export async function readLink(hash) {
  const fields = new URLSearchParams(hash.slice(1));
  const parts = [];
  try {
    const base64 = (fields.get("input") ?? "").replaceAll("-", "+").replaceAll("_", "/");
    const packed = new Blob([Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0))]);
    const reader = packed.stream().pipeThrough(new DecompressionStream("deflate")).getReader();
    for (let size = 0, part; (part = (await reader.read()).value); parts.push(part)) {
      if ((size += part.length) > BYTES) return `This link is too large: the most that it may hold is ${BYTES >> 10} KiB.`;
    }
  } catch {
    return "This link is damaged, perhaps because its end was cut off. Ask for it again.";
  }
  const bytes = new Uint8Array(await new Blob(parts).arrayBuffer());
  return { name: (fields.get("name") || "A link").slice(0, 100), rights: fields.has("rights"), bytes };
}
