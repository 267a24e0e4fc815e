// Shows /status, and asks for it again every two seconds. Each file has the types of the JSON that it reads.

import { busSection } from "./buses.js";
import { clientsSection } from "./clients.js";
import { byId, element, isTextSelected, section, table } from "./elements.js";
import { parse, span } from "./text.js";
import { showTraffic } from "./traffic.js";

/** @import {Bus} from "./buses.js" */
/** @import {Client, Listener} from "./clients.js" */
/** @import {Column} from "./elements.js" */
/** @import {Line} from "./traffic.js" */

/**
 * @typedef {{summary: string, evidence: string, advice: string}} Finding
 * @typedef {{time: string, age_seconds: number, event: string, text: string}} Change
 * @typedef {{
 *   version: string, uptime_seconds: number, window_seconds: number, faults: string[], findings: Finding[],
 *   buses: Bus[], listeners: Listener[], clients: Client[], history: Change[], traffic: Line[] | null,
 * }} Status
 */

const INTERVAL_MS = 2000;
const PATIENCE_MS = 5000;
const CHANGES_SHOWN = 5;
/** @type {Record<string, string>} */
const CHANGE_CLASS = { raised: "warn", offline: "bad", down: "bad" };

/** @type {Column<Change>[]} */
const CHANGE_COLUMNS = [
  ["Time (UTC)", "", (change) => change.time.slice(0, 19).replace("T", " ")],
  ["Age", "faint", (change) => `${span(change.age_seconds)} ago`],
  ["Change", "", (change) => [change.event, CHANGE_CLASS[change.event] ?? "good"]],
  ["What", "wide rest", (change) => change.text],
];

/** @type {Change[]} Newest first. */
let changes = [];
let showsAllChanges = false;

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
 * @returns {void}
 */
function drawHistory() {
  const shown = showsAllChanges ? changes : changes.slice(0, CHANGES_SHOWN);
  byId("history").replaceChildren(table(CHANGE_COLUMNS, shown, "No finding and no change of health since the start."));
  byId("all-changes").hidden = changes.length <= CHANGES_SHOWN;
  byId("all-changes").textContent = showsAllChanges ? `Show the last ${CHANGES_SHOWN}` : `Show all ${changes.length}`;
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
  showTraffic(status.traffic);
  if (isTextSelected()) {
    byId("about").textContent = "Paused while text is selected.";
    return;
  }
  byId("plant").replaceChildren(findingsSection(status), ...status.buses.map(busSection), clientsSection(status));
  changes = [...status.history].reverse();
  drawHistory();
  byId("status").hidden = false;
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
    render(/** @type {Status} */ (parse(await response.text())));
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

byId("all-changes").addEventListener("click", () => {
  showsAllChanges = !showsAllChanges;
  drawHistory();
});

refresh(null);
