// One bus with its slaves.

import { element, section, table } from "./elements.js";
import { plots } from "./plot.js";
import { count, counted, exceptionCode, milliseconds, ranges, setting, span } from "./text.js";

/** @import {Column} from "./elements.js" */
/** @import {Day} from "./plot.js" */

/**
 * @typedef {{text: string, reads: number | null, exception: number | null, age_seconds: number}} Block
 * @typedef {{merged_reads: number, saved_seconds: number, total_saved_seconds: number, blocks: Block[]}} Merging
 * @typedef {{refreshes: number, failed: number, bus_seconds: number}} Refresh
 * @typedef {{code: number, meaning: string, text: string, times: number, age_seconds: number}} Exception
 * @typedef {{
 *   timeout_seconds: number, retries: number, late_window_seconds: number, pause_seconds: number, cache_seconds: number,
 * }} Timing
 * @typedef {{
 *   address: number, name: string | null, health: string, attempts: number, timeouts: number, crc_errors: number,
 *   late_replies: number, exceptions: number, mean_response_seconds: number | null, max_response_seconds: number | null,
 *   last_answer_age_seconds: number | null, absent?: boolean, exceptions_by_address?: Exception[], timing?: Timing,
 *   merging?: Merging, refresh?: Refresh,
 * }} Slave
 * @typedef {{
 *   name: string, up: boolean, link: string, load: number, queue_depth: number, noise_bytes: number, timing: Timing,
 *   listen_only: boolean, day: Day, slaves: Slave[],
 * }} Bus
 */

const EXCEPTIONS_SHOWN = 50;
/** @type {Record<string, string>} */
const HEALTH_CLASS = { ok: "good", errors: "warn", failing: "bad", offline: "bad", idle: "faint" };

/** @type {Column<Slave>[]} */
const SLAVE_COLUMNS = [
  ["Slave", "wide", (slave) => `${slave.address} ${slave.name ?? ""}`],
  ["Health", "", (slave) => [slave.health, HEALTH_CLASS[slave.health] ?? ""]],
  ["Attempts", "number", (slave) => count(slave.attempts, "")],
  ["Timeouts", "number", (slave) => count(slave.timeouts, "bad")],
  ["CRC errors", "number", (slave) => count(slave.crc_errors, "bad")],
  ["Late replies", "number", (slave) => count(slave.late_replies, "bad")],
  ["Exceptions", "number", (slave) => count(slave.exceptions, "warn")],
  ["Mean response", "number", (slave) => milliseconds(slave.mean_response_seconds)],
  ["Slowest", "number", (slave) => milliseconds(slave.max_response_seconds)],
  ["Last answer", "number", lastAnswer],
];

/** @type {Column<Exception & {slave: number}>[]} */
const EXCEPTION_COLUMNS = [
  ["Exceptions of", "", (exception) => `Slave ${exception.slave}`],
  ["Code", "wide", (exception) => [`${exceptionCode(exception.code)} ${exception.meaning}`, "warn"]],
  ["Request", "wide", (exception) => exception.text],
  ["Times", "number", (exception) => String(exception.times)],
  ["Last", "number", (exception) => `${span(exception.age_seconds)} ago`],
];

/** @type {Column<Block>[]} */
const BLOCK_COLUMNS = [
  ["Block", "wide", (block) => block.text],
  ["Outcome", "", blockOutcome],
  ["Last sent", "number", (block) => `${span(block.age_seconds)} ago`],
];

/**
 * @param {Slave} slave
 * @returns {[string, string]}
 */
function lastAnswer({ last_answer_age_seconds: age }) {
  return age === null ? ["never", "warn"] : [`${span(age)} ago`, ""];
}

/**
 * @param {Block} block
 * @returns {[string, string]}
 */
function blockOutcome({ reads, exception }) {
  if (reads !== null) return [`serves ${reads} reads`, "good"];
  if (exception === null) return ["no usable reply", "warn"];
  return [`refused with exception ${exceptionCode(exception)}`, "warn"];
}

/**
 * What refresh and merge_reads have done for one slave.
 *
 * @param {Slave} slave
 * @returns {HTMLElement[]}
 */
function readAhead({ address, merging, refresh: refreshing }) {
  const parts = [];
  if (refreshing) {
    const { refreshes, failed, bus_seconds: took } = refreshing;
    const text = `${refreshes} reads, ${failed} failed, ${took.toFixed(1)} s of wire time.`;
    parts.push(element("p", "apart", `Slave ${address}, refresh: ${text}`));
  }
  if (merging) {
    const { merged_reads: reads, saved_seconds: saved, total_saved_seconds: total, blocks } = merging;
    const time = `${saved.toFixed(1)} s of wire time saved, ${total.toFixed(1)} s since the start`;
    parts.push(element("p", "apart", `Slave ${address}, merging: ${reads} reads cut from blocks, ${time}.`));
    if (blocks.length > 0) parts.push(table(BLOCK_COLUMNS, blocks, ""));
  }
  return parts;
}

/**
 * Two or more absent addresses, as a scan leaves them, are folded into one row.
 *
 * @param {Slave[]} slaves
 * @returns {HTMLElement[]}
 */
function slaveTable(slaves) {
  const absent = slaves.filter((slave) => slave.absent);
  if (absent.length < 2) return [table(SLAVE_COLUMNS, slaves, "No slave has been asked yet.")];
  const attempts = absent.reduce((sum, slave) => sum + slave.attempts, 0);
  const timeouts = absent.reduce((sum, slave) => sum + slave.timeouts, 0);
  const counts = `${counted(attempts, "attempt")}, ${counted(timeouts, "timeout")}`;
  const text = `${absent.length} addresses never answered (${counts}): ${ranges(absent.map((slave) => slave.address))}`;
  const present = slaves.filter((slave) => !slave.absent);
  return [table(SLAVE_COLUMNS, present, ""), element("p", "folded", text)];
}

/**
 * @param {Slave[]} slaves
 * @returns {HTMLElement[]}
 */
function exceptionTable(slaves) {
  const rows = slaves.flatMap(({ address, exceptions_by_address: all }) =>
    (all ?? []).map((exception) => ({ ...exception, slave: address })),
  );
  const more = rows.length > EXCEPTIONS_SHOWN ? `and ${rows.length - EXCEPTIONS_SHOWN} more, which the JSON lists` : "";
  return [table(EXCEPTION_COLUMNS, rows.slice(0, EXCEPTIONS_SHOWN), ""), element("p", "faint", more)];
}

/**
 * @param {Timing} timing
 * @returns {string[]}
 */
function keys(timing) {
  return [
    `timeout ${setting(timing.timeout_seconds)}`,
    `retries ${timing.retries}`,
    `late_window ${setting(timing.late_window_seconds)}`,
    `pause ${setting(timing.pause_seconds)}`,
    `cache ${setting(timing.cache_seconds)}`,
  ];
}

/**
 * The timing of the bus, and how each slave differs from it.
 *
 * @param {Bus} bus
 * @returns {HTMLElement}
 */
function timings({ timing, slaves }) {
  const ofBus = keys(timing);
  const ofSlaves = slaves.flatMap(({ address, timing: own }) => {
    const differing = own ? keys(own).filter((key) => !ofBus.includes(key)) : [];
    return differing.length > 0 ? [`slave ${address}: ${differing.join(", ")}`] : [];
  });
  const texts = [ofBus.filter((key) => !key.endsWith(" 0ms")).join(", "), ...ofSlaves];
  return element("p", "timings faint", ...texts.map((text) => element("span", "", text)));
}

/**
 * @param {Bus} bus
 * @returns {HTMLElement}
 */
export function busSection(bus) {
  const meter = Object.assign(element("meter", ""), { value: bus.load, high: 0.9, optimum: 0, ariaLabel: "load" });
  const beside = [
    bus.up ? element("span", "good", "up") : element("span", "bad", "down"),
    element("span", "", `load ${Math.round(bus.load * 100)}% `, meter),
    element("span", "faint", `${bus.queue_depth} waiting, ${bus.noise_bytes} bytes of noise`),
  ];
  return section(
    `Bus ${bus.name}`,
    beside,
    element("p", "faint", bus.listen_only ? `${bus.link}; it only listens` : bus.link),
    timings(bus),
    ...plots(bus.day),
    ...slaveTable(bus.slaves),
    ...exceptionTable(bus.slaves),
    ...bus.slaves.flatMap(readAhead),
  );
}
