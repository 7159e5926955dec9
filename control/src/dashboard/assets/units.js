// Numbers to three digits, with their units.

/** @typedef {(value: number | null | undefined) => string} Unit */

/** @param {number} value */
const short = (value) => String(Number(value.toPrecision(3)));

/**
 * @param {string[]} names each a thousand times the last
 * @returns {Unit}
 */
const scaled = (names) => (value) => {
  if (value === null || value === undefined) return "–";
  const step = Math.min(names.length - 1, Math.max(0, Math.floor(Math.log10(value / 0.9995) / 3)));
  return `${short(value / 1000 ** step)} ${names[step]}`;
};

export const rate = scaled(["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
export const bytes = scaled(["B", "kB", "MB", "GB", "TB", "PB"]);
const millis = scaled(["ms", "s"]);

/** @type {Unit} */
export const delay = (micros) => millis(typeof micros === "number" ? Math.round(micros / 10) / 100 : micros);

/** @type {Unit} */
export const percent = (share) => (typeof share === "number" ? `${short(Math.round(share * 1e4) / 100)}%` : "–");

/** @param {number} value */
export const count = (value) => value.toLocaleString("en");

/**
 * @param {number} value
 * @param {string} noun
 */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  if (seconds < 3600) return `${Math.round(seconds / 6) / 10} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 360) / 10} h` : `${Math.floor(seconds / 86_400)} days`;
}

/**
 * A prefix, without its length if it is one host.
 * @param {string} prefix
 */
export const address = (prefix) => prefix.replace(prefix.includes(":") ? /\/128$/ : /\/32$/, "");
