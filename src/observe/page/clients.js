// The listeners, their routes and their clients.

import { element, section, table } from "./elements.js";
import { count, counted, setting } from "./text.js";

/** @import {Column} from "./elements.js" */

/**
 * @typedef {{units: string, bus: string, slave: number | null}} Route
 * @typedef {{
 *   routes: Route[], broadcast: string, read_only: boolean, rules: number, deadline_seconds: number,
 *   answer_within_seconds: number | null, idle_timeout_seconds: number | null,
 * }} Routing
 * @typedef {{name: string, up: boolean, endpoint: string, framing: string, connections: number, routing: Routing}} Listener
 * @typedef {{
 *   listener: string, address: string | null, connections: number, requests: number, failed: number,
 *   bus_seconds: number,
 * }} Client
 */

const CLIENTS_SHOWN = 50;

/** @type {Column<Listener>[]} */
const LISTENER_COLUMNS = [
  ["Listener", "wide", (listener) => listener.name],
  ["State", "", (listener) => (listener.up ? ["up", "good"] : ["down", "bad"])],
  ["Endpoint", "wide", (listener) => `${listener.endpoint}, framing ${listener.framing}`],
  ["Routes", "wide lines", (listener) => listener.routing.routes.map(route).join("\n")],
  ["Settings", "wide faint", (listener) => keys(listener.routing)],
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

/**
 * @param {Route} route
 * @returns {string}
 */
function route({ units, bus, slave }) {
  const noun = /[,-]/.test(units) ? "units" : "unit";
  return `${noun} ${units.replaceAll(",", ", ")} → bus ${bus}${slave === null ? "" : `, slave ${slave}`}`;
}

/**
 * @param {Routing} routing
 * @returns {string}
 */
function keys(routing) {
  const { answer_within_seconds: within, idle_timeout_seconds: idle } = routing;
  const all = [
    `deadline ${setting(routing.deadline_seconds)}`,
    within !== null && `answer_within ${setting(within)}`,
    idle !== null && `idle_timeout ${setting(idle)}`,
    `broadcast ${routing.broadcast}`,
    routing.read_only && "read_only",
    routing.rules > 0 && counted(routing.rules, "rule"),
  ];
  return all.filter(Boolean).join(", ");
}

/**
 * @param {{listeners: Listener[], clients: Client[]}} status
 * @returns {HTMLElement}
 */
export function clientsSection({ listeners, clients }) {
  const note = clients.length > CLIENTS_SHOWN ? `the busiest ${CLIENTS_SHOWN} of ${clients.length} hosts` : "";
  return section(
    "Clients",
    [element("span", "faint", note)],
    table(LISTENER_COLUMNS, listeners, "There is no listener."),
    table(CLIENT_COLUMNS, clients.slice(0, CLIENTS_SHOWN), "No client is connected or has asked lately."),
  );
}
