// Shows /status, and asks for it again every two seconds. Whatever the daemon says becomes text, never markup.

/**
 * The JSON of status.rs, as far as this page reads it.
 *
 * @typedef {{summary: string, evidence: string, advice: string}} Finding
 * @typedef {{text: string, reads: number | null, exception: number | null, age_seconds: number}} Block
 * @typedef {{merged_reads: number, saved_seconds: number, total_saved_seconds: number, blocks: Block[]}} Merging
 * @typedef {{refreshes: number, failed: number, bus_seconds: number}} Refresh
 * @typedef {{
 *   address: number, name: string | null, health: string, attempts: number, timeouts: number, crc_errors: number,
 *   late_replies: number, exceptions: number, mean_response_seconds: number | null, max_response_seconds: number | null,
 *   merging?: Merging, refresh?: Refresh,
 * }} Slave
 * @typedef {{
 *   name: string, up: boolean, link: string, load: number, queue_depth: number, noise_bytes: number, slaves: Slave[],
 * }} Bus
 * @typedef {{name: string, up: boolean, endpoint: string, framing: string, connections: number}} Listener
 * @typedef {{
 *   listener: string, address: string | null, connections: number, requests: number, failed: number,
 *   bus_seconds: number,
 * }} Client
 * @typedef {{
 *   time: string, event: string, fault: boolean, bus: string | null, client: string | null, slave: number | null,
 *   latency_seconds: number | null, text: string, frame: string | null,
 * }} Line
 * @typedef {{
 *   version: string, uptime_seconds: number, window_seconds: number, faults: string[], findings: Finding[],
 *   buses: Bus[], listeners: Listener[], clients: Client[], traffic: Line[] | null,
 * }} Status
 */

/**
 * A heading, the class of its cells, and what a row shows there: text, and a further class.
 *
 * @template Row
 * @typedef {[string, string, (row: Row) => string | [string, string]]} Column
 */

const INTERVAL_MS = 2000;
const PATIENCE_MS = 5000;
const CLIENTS_SHOWN = 50;
const HEX_SHOWN = 3 * 10;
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
];

/** @type {Column<Block>[]} */
const BLOCK_COLUMNS = [
  ["Block", "wide", (block) => block.text],
  ["Outcome", "", blockOutcome],
  ["Last sent", "number", (block) => `${span(block.age_seconds)} ago`],
];

/** @type {Column<Listener>[]} */
const LISTENER_COLUMNS = [
  ["Listener", "wide", (listener) => listener.name],
  ["State", "", (listener) => (listener.up ? ["up", "good"] : ["down", "bad"])],
  ["Endpoint", "wide", (listener) => `${listener.endpoint}, framing ${listener.framing}`],
  ["Connections", "number", (listener) => count(listener.connections, "")],
];

/** @type {Column<Client>[]} */
const CLIENT_COLUMNS = [
  ["Client", "wide", (client) => client.address ?? "serial master"],
  ["Listener", "wide", (client) => client.listener],
  ["Connections", "number", (client) => count(client.connections, "")],
  ["Requests", "number", (client) => count(client.requests, "")],
  ["Failed", "number", (client) => count(client.failed, "bad")],
  ["Bus time", "number", (client) => `${client.bus_seconds.toFixed(1)} s`],
];

/** @type {Column<Line>[]} */
const TRAFFIC_COLUMNS = [
  ["Time (UTC)", "", (line) => line.time.slice(11, 23)],
  ["Bus", "", (line) => line.bus ?? ""],
  ["Client", "faint", (line) => line.client ?? ""],
  ["Slave", "number", (line) => String(line.slave ?? "")],
  ["Event", "", (line) => [line.event, line.fault ? "bad" : ""]],
  ["Latency", "number", (line) => milliseconds(line.latency_seconds)],
  ["Meaning", "wide", (line) => line.text],
  ["Frame", "hex", (line) => shortened(line.frame ?? "")],
];

/**
 * @param {number} value
 * @param {string} className for any value but 0
 * @returns {[string, string]}
 */
function count(value, className) {
  return [String(value), value === 0 ? "faint" : className];
}

/**
 * @param {number | null} seconds
 * @returns {string}
 */
function milliseconds(seconds) {
  return seconds === null ? "" : `${(seconds * 1000).toFixed(1)} ms`;
}

/**
 * @param {string} hex
 * @returns {string}
 */
function shortened(hex) {
  return hex.length > HEX_SHOWN ? `${hex.slice(0, HEX_SHOWN - 3)}…` : hex;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
function span(seconds) {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 48) return `${Math.floor(hours / 24)} days`;
  if (hours >= 1) return `${hours} h ${minutes % 60} min`;
  return minutes >= 1 ? `${minutes} min` : `${seconds} s`;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} ifEmpty
 * @returns {HTMLElement}
 */
function table(columns, rows, ifEmpty) {
  if (rows.length === 0) return element("p", "faint", ifEmpty);
  const head = columns.map(([label, className]) => element("th", className === "number" ? className : "", label));
  const body = rows.map((row) => {
    const cells = columns.map(([label, className, show]) => {
      const shown = show(row);
      const [text, further] = typeof shown === "string" ? [shown, ""] : shown;
      const cell = element("td", `${className} ${further}`.trim());
      cell.textContent = text;
      cell.dataset.label = label.toLowerCase();
      return cell;
    });
    return element("tr", "", ...cells);
  });
  return element("table", "", element("thead", "", element("tr", "", ...head)), element("tbody", "", ...body));
}

/**
 * @param {string} title
 * @param {(Node | string)[]} beside
 * @param {...Node} content
 * @returns {HTMLElement}
 */
function section(title, beside, ...content) {
  return element("section", "", element("div", "heading", element("h2", "", title), ...beside), ...content);
}

/**
 * @param {Status} status
 * @returns {HTMLElement}
 */
function findingsSection({ faults, findings }) {
  const articles = [
    ...faults.map((fault) => element("article", "bad", element("h3", "", fault))),
    ...findings.map(({ summary, evidence, advice }) =>
      element("article", "", element("h3", "", summary), element("p", "faint", evidence), element("p", "", advice)),
    ),
  ];
  return section("Findings", articles.length === 0 ? [element("span", "good", "none")] : [], ...articles);
}

/**
 * @param {Block} block
 * @returns {[string, string]}
 */
function blockOutcome({ reads, exception }) {
  if (reads !== null) return [`serves ${reads} reads`, "good"];
  if (exception === null) return ["no usable reply", "warn"];
  return [`refused with exception ${exception.toString(16).toUpperCase().padStart(2, "0")}`, "warn"];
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
    parts.push(element("p", "", `Slave ${address}, refresh: ${text}`));
  }
  if (merging) {
    const { merged_reads: reads, saved_seconds: saved, total_saved_seconds: total, blocks } = merging;
    const time = `${saved.toFixed(1)} s of wire time saved, ${total.toFixed(1)} s since the start`;
    parts.push(element("p", "", `Slave ${address}, merging: ${reads} reads cut from blocks, ${time}.`));
    if (blocks.length > 0) parts.push(table(BLOCK_COLUMNS, blocks, ""));
  }
  return parts;
}

/**
 * @param {Bus} bus
 * @returns {HTMLElement}
 */
function busSection(bus) {
  const meter = Object.assign(element("meter", ""), { value: bus.load, high: 0.9, optimum: 0, ariaLabel: "load" });
  const beside = [
    bus.up ? element("span", "good", "up") : element("span", "bad", "down"),
    element("span", "", `load ${Math.round(bus.load * 100)}% `, meter),
    element("span", "faint", `${bus.queue_depth} waiting, ${bus.noise_bytes} bytes of noise`),
  ];
  const slaves = table(SLAVE_COLUMNS, bus.slaves, "No slave has been asked yet.");
  return section(`Bus ${bus.name}`, beside, element("p", "faint", bus.link), slaves, ...bus.slaves.flatMap(readAhead));
}

/**
 * @param {Status} status
 * @returns {HTMLElement}
 */
function clientsSection({ listeners, clients }) {
  const note = clients.length > CLIENTS_SHOWN ? `the busiest ${CLIENTS_SHOWN} of ${clients.length} hosts` : "";
  return section(
    "Clients",
    [element("span", "faint", note)],
    table(LISTENER_COLUMNS, listeners, "There is no listener."),
    table(CLIENT_COLUMNS, clients.slice(0, CLIENTS_SHOWN), "No client is connected or has asked lately."),
  );
}

/**
 * @param {Line[] | null} traffic
 * @returns {HTMLElement}
 */
function trafficSection(traffic) {
  const ifEmpty = traffic
    ? "None yet."
    : "Not shown: it needs your address in traffic_allow in [http], and this page opened by IP address or as localhost.";
  const lines = table(TRAFFIC_COLUMNS, [...(traffic ?? [])].reverse(), ifEmpty);
  return section("Recent traffic", [element("span", "faint", "newest first")], element("div", "traffic", lines));
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {Status} status
 * @returns {void}
 */
function render(status) {
  const { version, uptime_seconds: uptime, window_seconds: covered } = status;
  const troubles = status.faults.length + status.findings.length;
  document.title = troubles > 0 ? `(${troubles}) modgate` : "modgate";
  byId("about").textContent = `version ${version}, up ${span(uptime)}. Counts cover the last ${span(covered)}.`;
  // Replacing the text would take a selection away from somebody who is copying it.
  const selection = document.getSelection();
  if (selection && !selection.isCollapsed && byId("status").contains(selection.anchorNode)) {
    byId("about").textContent = "Paused while text is selected.";
    return;
  }
  const buses = status.buses.map(busSection);
  byId("status").replaceChildren(
    findingsSection(status),
    ...buses,
    clientsSection(status),
    trafficSection(status.traffic),
  );
}

/**
 * @param {Date | null} lastContact
 * @returns {Promise<void>}
 */
async function refresh(lastContact) {
  let contact = lastContact;
  const lost = byId("lost");
  try {
    const response = await fetch("status", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    render(await response.json());
    contact = new Date();
    lost.hidden = true;
  } catch {
    const stale = contact ? ` What you see is from ${contact.toLocaleTimeString()}.` : "";
    lost.textContent = `No contact with modgate; still trying.${stale}`;
    lost.hidden = false;
    document.title = "No contact with modgate";
  }
  setTimeout(refresh, INTERVAL_MS, contact);
}

refresh(null);
