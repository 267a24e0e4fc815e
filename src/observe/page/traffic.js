// The recent traffic, which can be paused and filtered.
//
// The status has only the last few lines, and a filter would miss most of a busy bus. So while one is set, the page
// follows /traffic and keeps the lines that pass.

import { byId, isTextSelected, table } from "./elements.js";
import { counted, milliseconds, parse } from "./text.js";

/** @import {Column} from "./elements.js" */

/**
 * @typedef {{
 *   time: string, event: string, fault: boolean, bus: string | null, listener: string | null, client: string | null,
 *   slave: number | null, latency_seconds: number | null, text: string, frame: string | null,
 * }} Line
 */

const LINES_KEPT = 200;
const NOT_ALLOWED =
  "Not shown: it needs your address in traffic_allow in [http], and this page opened by IP address or as localhost.";

/** @type {Column<Line>[]} */
const TRAFFIC_COLUMNS = [
  ["Time (UTC)", "", (line) => line.time.slice(11, 23)],
  ["Bus", "", (line) => line.bus ?? ""],
  ["Client", "faint", (line) => line.client ?? line.listener ?? ""],
  ["Slave", "number", (line) => String(line.slave ?? "")],
  ["Event", "", (line) => [line.event, line.fault ? "bad" : ""]],
  ["Latency", "number", (line) => milliseconds(line.latency_seconds)],
  ["Meaning", "wide", (line) => line.text],
  ["Frame", "hex", (line) => line.frame ?? ""],
];

const slavesInput = /** @type {HTMLInputElement} */ (byId("slaves"));
const wordsInput = /** @type {HTMLInputElement} */ (byId("words"));
const faultsInput = /** @type {HTMLInputElement} */ (byId("faults"));

/** @type {Line[] | null} The lines of the last status, or null if this reader may not see them. */
let recent = [];
/** @type {Line[]} Those to show if they pass the filter, oldest first. */
let kept = [];
/** @type {Line[]} What was kept when the table was last drawn. */
let drawn = [];
/** @type {AbortController | null} While the feed is followed. */
let following = null;
let lost = 0;
let isPaused = false;

/**
 * @returns {((line: Line) => boolean) | null} null if no filter is set
 */
function filter() {
  const spans = [...slavesInput.value.matchAll(/(\d+)(?:\s*-\s*(\d+))?/g)];
  const words = wordsInput.value.toLowerCase().split(/\s+/).filter(Boolean);
  const onlyFaults = faultsInput.checked;
  if (spans.length === 0 && words.length === 0 && !onlyFaults) return null;
  return ({ slave, fault, bus, listener, client, event, text, frame }) => {
    const all = [bus, listener, client, event, text, frame].join(" ").toLowerCase();
    const isWanted = spans.some(
      ([, first, last]) => slave !== null && slave >= Number(first) && slave <= Number(last ?? first),
    );
    return (spans.length === 0 || isWanted) && (fault || !onlyFaults) && words.every((word) => all.includes(word));
  };
}

/**
 * Adds the feed's lines to those that are kept, until it ends or is aborted.
 *
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function follow(signal) {
  const response = await fetch("traffic", { signal });
  if (!response.ok || !response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done && !signal.aborted; chunk = await reader.read()) {
    const texts = (unfinished + chunk.value).split("\n");
    unfinished = texts.pop() ?? "";
    const passes = filter();
    for (const item of texts.filter(Boolean).map((text) => /** @type {Line | {lost: number}} */ (parse(text)))) {
      if ("lost" in item) lost += item.lost;
      else if (passes?.(item)) kept.push(item);
    }
    kept = kept.slice(-LINES_KEPT);
  }
}

/**
 * Follows the feed or stops, as the controls say. A feed that has ended is opened again with the next status.
 *
 * @returns {void}
 */
function chooseSource() {
  const isFiltered = filter() !== null;
  if (isPaused || !isFiltered || recent === null) {
    following?.abort();
    following = null;
    if (!isPaused) [kept, lost] = [[...(recent ?? [])], 0];
  } else if (!following) {
    const controller = new AbortController();
    const ended = () => {
      if (following === controller) following = null;
    };
    following = controller;
    follow(controller.signal).then(ended, ended);
  }
}

/**
 * @returns {void}
 */
function draw() {
  const passes = filter();
  drawn = [...kept];
  const shown = kept.filter((line) => passes?.(line) ?? true).reverse();
  const ifEmpty = recent === null ? NOT_ALLOWED : passes ? "No line has passed the filter yet." : "None yet.";
  const notes = ["newest first", isPaused && "paused", lost > 0 && `${counted(lost, "line")} lost`];
  byId("traffic-note").textContent = notes.filter(Boolean).join(", ");
  byId("controls").hidden = recent === null;
  byId("pause").textContent = isPaused ? "Resume" : "Pause";
  byId("traffic").replaceChildren(table(TRAFFIC_COLUMNS, shown, ifEmpty));
}

/**
 * @param {Line[] | null} lines those of the status
 * @returns {void}
 */
export function showTraffic(lines) {
  recent = lines;
  chooseSource();
  if (!isPaused && !isTextSelected()) draw();
}

byId("controls").addEventListener("input", () => {
  // What an earlier filter passed over may pass this one.
  if (!isPaused) kept = [...(recent ?? [])];
  chooseSource();
  draw();
});

byId("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  // A pause holds what is on the screen, without the lines that have come since it was drawn.
  if (isPaused) kept = drawn;
  chooseSource();
  draw();
});
