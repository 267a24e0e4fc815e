// Numbers as words, and the daemon's text made safe to show.

// The characters of `steers_display` in config/text.rs, which could rearrange a row.
const STEERING = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/**
 * Reads the daemon's JSON. In every string, what could steer the display becomes an escape, as in a terminal.
 *
 * @param {string} json
 * @returns {unknown}
 */
export function parse(json) {
  return JSON.parse(json, (_, value) =>
    typeof value === "string" ? value.replace(STEERING, (found) => `\\u{${found.charCodeAt(0).toString(16)}}`) : value,
  );
}

/**
 * @param {number} value
 * @param {string} className for any value but 0
 * @returns {[string, string]}
 */
export function count(value, className) {
  return [String(value), value === 0 ? "faint" : className];
}

/**
 * @param {number | null} seconds
 * @returns {string}
 */
export function milliseconds(seconds) {
  return seconds === null ? "" : `${(seconds * 1000).toFixed(1)} ms`;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function span(seconds) {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 48) return `${Math.floor(hours / 24)} days`;
  if (hours >= 1) return `${hours} h ${minutes % 60} min`;
  return minutes >= 1 ? `${minutes} min` : `${seconds} s`;
}

/**
 * @param {number} value
 * @param {string} noun
 * @returns {string} such as "1 rule" or "2 rules"
 */
export function counted(value, noun) {
  return `${value} ${noun}${value === 1 ? "" : "s"}`;
}

/**
 * @param {number} seconds
 * @returns {string} as a configuration takes it
 */
export function setting(seconds) {
  return seconds >= 1 && Number.isInteger(seconds) ? `${seconds}s` : `${Math.round(seconds * 1e6) / 1000}ms`;
}

/**
 * @param {number} code
 * @returns {string} two digits of hex
 */
export function exceptionCode(code) {
  return code.toString(16).toUpperCase().padStart(2, "0");
}

/**
 * @param {number[]} numbers in rising order
 * @returns {string} such as "1-3, 7"
 */
export function ranges(numbers) {
  const lasts = numbers.filter((number, index) => numbers[index + 1] !== number + 1);
  const firsts = numbers.filter((number, index) => numbers[index - 1] !== number - 1);
  return firsts.map((first, index) => (first === lasts[index] ? first : `${first}-${lasts[index]}`)).join(", ");
}
