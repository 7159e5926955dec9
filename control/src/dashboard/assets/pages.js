// Each page: what it asks the router for, and what it makes of the answer.

import { chart } from "./chart.js";
import { element } from "./dom.js";
import { addressesOf, bar, card, circuitTable, excessPill, excessTile, figures, fill, heading, link, note, pill, rateTile, siteTable, table, tile, tree } from "./parts.js";
import { bytes, count, counted, delay, percent, rate, span } from "./units.js";

/** @import { Circuit, Entry, Found, Overview, Port, Row, Series, Site, Unknown, Warnings } from "./api.d.ts" */
/** @import { Chart, View } from "./chart.js" */
/** @import { Child } from "./dom.js" */

/**
 * @typedef {object} Page
 * @property {string} api
 * @property {Record<string, string>} query
 * @property {number[]} spans the seconds that its charts can cover
 * @property {(answer: any, view: View) => Child[]} draw
 */

const ADDRESSES_SHOWN = 4;
const UP_TO_AN_HOUR = [120, 900, 3600];
const UP_TO_MINUTES = [120, 300];
/** @type {Record<number, string>} */
const PROTOCOLS = { 1: "ICMP", 6: "TCP", 17: "UDP", 47: "GRE", 50: "ESP", 58: "ICMPv6" };

/**
 * @param {Port} port
 * @param {Series} history
 * @param {View} view
 */
function portCard(port, history, view) {
  /** @type {Chart[]} */
  const charts = [
    { title: "Throughput", unit: rate, least: 1e5, lines: [["Out", "down_bps"], ["In", "up_bps"]] },
    { title: "Delay", unit: delay, least: 2e3, lines: [["Queue", "delay_us"], ["Round trip beyond", "line_rtt_us"]] },
    { title: "Signals", unit: percent, least: 0.01, lines: [["Dropped", "drop_rate"], ["Marked", "mark_rate"], ["Lost beyond", "line_loss"]] },
  ];
  const facts = [
    `${rate(port.rate_bps)}, ${port.discipline}`,
    `p99 delay ${delay(port.delay_p99_us)}`,
    `${count(port.drops_per_s)} drops/s`,
    `${count(port.marks_per_s)} marks/s`,
  ];
  const name = element("h2", {}, `Port ${port.name} `, !port.up && element("span.pill.tone-red", {}, "Link down"));
  return element(
    "section.card",
    {},
    element("div.title", {}, name, element("p.faint.small", {}, facts.join(" · "))),
    element("div.charts", {}, charts.map((own) => chart(own, history, view))),
  );
}

/**
 * @param {Overview} answer
 * @param {View} view
 */
function overview({ version, uptime_us, workers, ports, histories, subscribers }, view) {
  const load = Math.max(0, ...workers.map((worker) => worker.load));
  const totals = subscribers
    ? [
        rateTile("Download", subscribers.down),
        rateTile("Upload", subscribers.up),
        subscribers.counts.observing && excessTile(subscribers.down, subscribers.up),
        tile("Circuits", count(subscribers.counts.circuits), `under ${counted(subscribers.counts.nodes, "site")}`),
      ]
    : ports.slice(0, 4).map((port) => tile(`Out by ${port.name}`, rate(port.tx_bps), bar(port.tx_bps / port.rate_bps), `of ${rate(port.rate_bps)}`));
  const cores = workers.map((worker) => `core ${worker.core}: ${Math.round(worker.load * 100)}%`);
  return [
    heading("Overview", `Fairway ${version}, up for ${span(uptime_us / 1e6)}`, UP_TO_AN_HOUR, view),
    element("div.tiles", {}, totals, tile("Busiest worker", `${Math.round(load * 100)}%`, bar(load), cores.join(", "))),
    subscribers && element(
      "div.columns",
      {},
      card("Busiest circuits", circuitTable(subscribers.busiest, "No circuit has any traffic.", false)),
      card("Worst off", circuitTable(subscribers.worst_off, "No circuit is held back by a full site or a bad path.", false)),
      subscribers.most_excess && card("Shaping would hold back", circuitTable(subscribers.most_excess, "Every circuit is within its plan and its share.", false)),
    ),
    ...ports.map((port, index) => portCard(port, histories[index], view)),
  ];
}

/** @param {{ tree: Row[] }} answer */
function sites(answer) {
  return [heading("Sites", "How full each is now. Open one for its past and its circuits."), element("section.card", {}, tree(answer.tree))];
}

/** @param {Entry[]} path */
const trail = (path) => path.flatMap((site, index) => [index === 0 ? " · under " : " › ", link(site)]);

/**
 * @param {Site} answer
 * @param {View} view
 */
function site(answer, view) {
  const isCut = answer.circuits.length < answer.circuit_count;
  return [
    heading(answer.site.name, [`Site with ${counted(answer.circuit_count, "circuit")}`, ...trail(answer.path)], UP_TO_AN_HOUR, view),
    ...figures(answer.site, answer.history, view, answer.observing),
    answer.tree.length > 0 && card("Sites below", tree(answer.tree)),
    card(isCut ? "Busiest circuits" : "Circuits", circuitTable(answer.circuits, "It has no circuits.", true)),
  ];
}

/**
 * @param {Circuit} answer
 * @param {View} view
 */
function circuit({ circuit: own, path, history, flows, observing }, view) {
  const all = addressesOf(own);
  const more = all.length > ADDRESSES_SHOWN ? ` and ${count(all.length - ADDRESSES_SHOWN)} more` : "";
  const addresses = all.slice(0, ADDRESSES_SHOWN).join(", ") + more || "no address";
  /** @param {string} end */
  const host = (end) => end.replace(/:0$/, "");
  return [
    heading(own.name || own.id, [`Circuit ${own.id} · ${addresses}`, ...trail(path)], UP_TO_MINUTES, view),
    own.limit && element(`section.card.verdict.tone-${own.limit.cause}`, { "aria-label": "What limits it now" }, pill(own.limit.cause), element("p", {}, own.limit.text)),
    own.if_shaped && element("section.card.verdict.tone-amber", { "aria-label": "What would limit it" }, excessPill(own.if_shaped.cause), element("p", {}, own.if_shaped.text)),
    ...figures(own, history, view, observing),
    element(
      "div.columns",
      {},
      card("Heaviest flows", table(flows.slice(0, 10), [
        ["Peer", "text", (flow) => host(flow.direction === "down" ? flow.source : flow.destination)],
        ["Customer", "text.minor", (flow) => host(flow.direction === "down" ? flow.destination : flow.source)],
        ["Kind", "number", (flow) => `${PROTOCOLS[flow.protocol] ?? `IP ${flow.protocol}`} ${flow.direction}`],
        ["Rate", "number", (flow) => rate(flow.bps)],
      ], own.down.bps + own.up.bps > 0 ? "Sampling its flows. One of over 50,000 packets a second shows few or none." : "It has no traffic.")),
      card("Path up the tree", table([own, ...path.toReversed()], [
        ["Through", "text", (member) => (member === own ? "Its own plan" : link(member))],
        ["Download", "", (member) => fill(member.down)],
        ["Upload", "", (member) => fill(member.up)],
      ], "")),
    ),
  ];
}

/**
 * @param {string} query
 * @returns {(answer: Found) => Child[]}
 */
const search = (query) => ({ circuits, nodes, has_more }) => [
  heading("Search", has_more ? `The first matches for “${query}”. Type more to narrow them.` : `Matches for “${query}”`),
  nodes.length > 0 && card("Sites", siteTable(nodes, "")),
  card("Circuits", circuitTable(circuits, "No circuit has that in its name, its ID or its addresses.", true)),
];

/** @param {Unknown} answer */
function unknown({ rule, rate_bps, observing, down, up, addresses }) {
  const fate = observing
    ? { pass: "They pass", drop: "They pass, and shaping would drop them", rate: `They pass, and shaping would give each ${rate(rate_bps)}` }[rule]
    : { pass: "They pass", drop: "They are dropped", rate: `Each gets ${rate(rate_bps)}` }[rule];
  return [
    heading("Unknown addresses", `No circuit has these. ${fate}.`),
    element("div.tiles", {}, tile("Sent to them", rate(down.bps)), tile("Sent by them", rate(up.bps)), observing ? excessTile(down, up) : tile("Packets dropped", count(down.drops + up.drops))),
    card("The busiest", table(addresses, [
      ["Address", "text", (own) => own.address],
      ["To it", "number", (own) => rate(own.down_bps)],
      ["From it", "number", (own) => rate(own.up_bps)],
      ["In all", "number", (own) => bytes(own.bytes)],
    ], "Every address that has been seen is a circuit's.")),
  ];
}

/** @param {Warnings} answer */
function warnings({ subscribers, refusal, warnings: all }) {
  const summary = `${counted(subscribers.circuits, "circuit")} in effect, ${counted(subscribers.skipped_rows, "row")} skipped`;
  return [
    heading("Warnings from the last load", summary),
    refusal !== null && element("section.card.verdict.tone-red", {}, element("p", {}, "The last reload was refused, and the files from before it still run."), element("pre", {}, refusal)),
    element("section.card", {}, table(all, [
      ["Where", "text", (own) => [own.file.split("/").at(-1), own.row && `row ${own.row}`, own.column].filter(Boolean).join(", ")],
      ["What", "text", (own) => own.cause],
      ["Cure", "text", (own) => own.cure],
    ], "The files loaded cleanly."), all.length < subscribers.warnings && note(`fairway check lists all ${count(subscribers.warnings)}.`)),
  ];
}

/** @returns {Child[]} */
export const missing = () => [heading("Not found", "This router has no such circuit or site. It may have gone in a reload.")];

/**
 * The page at `#/name/argument`.
 * @param {string} name
 * @param {string} argument
 * @returns {Page}
 */
export function pageAt(name, argument) {
  switch (name) {
    case "sites":
      return argument ? { api: name, query: { id: argument }, spans: UP_TO_AN_HOUR, draw: site } : { api: name, query: {}, spans: [], draw: sites };
    case "circuit":
      return { api: name, query: { id: argument }, spans: UP_TO_MINUTES, draw: circuit };
    case "search":
      return { api: name, query: { q: argument }, spans: [], draw: search(argument) };
    case "unknown":
      return { api: name, query: {}, spans: [], draw: unknown };
    case "warnings":
      return { api: name, query: {}, spans: [], draw: warnings };
    default:
      return { api: "overview", query: {}, spans: UP_TO_AN_HOUR, draw: overview };
  }
}
