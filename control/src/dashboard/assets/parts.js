// What the pages are made of.

import { chart } from "./chart.js";
import { element } from "./dom.js";
import { address, bytes, count, delay, percent, rate, span } from "./units.js";

/** @import { Cause, Entry, Row, Series, Traffic } from "./api.d.ts" */
/** @import { Chart, View } from "./chart.js" */
/** @import { Child } from "./dom.js" */

/** @type {Record<Cause, string>} */
const CAUSES = {
  plan: "At its plan",
  site: "Full site",
  line: "Own line",
  internet: "Internet",
  idle: "Idle",
  none: "Not limited",
};
const FULL = 0.9;
const BUSY = 0.7;

/**
 * @param {string} title
 * @param {...(Child | Child[])} children
 */
export const card = (title, ...children) => element("section.card", {}, element("h2", {}, title), ...children);

/** @param {string} text */
export const note = (text) => element("p.faint", {}, text);

/** @param {Cause} cause */
export const pill = (cause) => element(`span.pill.tone-${cause}`, {}, CAUSES[cause]);

/** @param {Cause} cause what would hold an observed circuit back */
export const excessPill = (cause) => element("span.pill.tone-amber", {}, cause === "plan" ? "Over its plan" : "Over its share");

/** @param {Entry} circuit */
function limitPill({ limit, if_shaped }) {
  return if_shaped && limit?.cause === "none" ? excessPill(if_shaped.cause) : limit && pill(limit.cause);
}

/**
 * A circuit's addresses, each with any VLAN.
 * @param {Entry} circuit
 */
export function addressesOf({ addresses = [], vlans = [] }) {
  return addresses.map((own, at) => address(own) + (vlans[at] ? ` in VLAN ${vlans[at]}` : ""));
}

/** @param {{ id: string, name: string, addresses?: string[] }} member */
export function link({ id, name, addresses }) {
  return element("a", { href: `#/${addresses ? "circuit" : "sites"}/${encodeURIComponent(id)}` }, name || id);
}

/**
 * A page's heading, and buttons for how far back its charts may go.
 * @param {string} title
 * @param {Child | Child[]} detail
 * @param {number[]} spans
 * @param {View} [view]
 */
export function heading(title, detail, spans = [], view = undefined) {
  const buttons = spans.map((seconds) =>
    element("button", { type: "button", "data-seconds": seconds, "aria-pressed": String(seconds === view?.seconds) }, span(seconds)),
  );
  return element(
    "div.title",
    {},
    element("div", {}, element("h1", {}, title), element("p.faint", {}, detail)),
    spans.length > 0 && element("div.spans", { role: "group", "aria-label": "How far back the charts go" }, buttons),
  );
}

/** @param {number} share */
export function bar(share) {
  const tone = share >= FULL ? "red" : share >= BUSY ? "amber" : "first";
  const width = `${Math.min(100, share * 100).toFixed(1)}%`;
  return element(`svg.bar.tone-${tone}`, { "aria-hidden": "true" }, element("rect", { width, height: "100%", rx: 3 }));
}

/** @param {{ bps: number, max_bps: number }} traffic */
export function fill({ bps, max_bps }) {
  const text = element("span", {}, rate(bps), element("span.faint.minor", {}, ` of ${rate(max_bps)}`));
  return element("div.fill", {}, text, bar(bps / max_bps));
}

/**
 * @param {string} label
 * @param {string} value
 * @param {...Child} details
 */
export function tile(label, value, ...details) {
  const small = details.map((detail) => (typeof detail === "string" ? element("span.faint.small", {}, detail) : detail));
  return element("div.card.tile", {}, element("span.faint.small", {}, label), element("strong", {}, value), small);
}

/**
 * @param {string} label
 * @param {Traffic} traffic
 */
export function rateTile(label, { bps, max_bps }) {
  return tile(label, rate(bps), bar(bps / max_bps), `of ${rate(max_bps)}`);
}

/**
 * What shaping would hold back, while the router only observes.
 * @param {Traffic} down
 * @param {Traffic} up
 */
export function excessTile(down, up) {
  return tile("Excess", rate(down.excess_bps + up.excess_bps), `${bytes(down.excess_bytes + up.excess_bytes)} so far, both ways`);
}

/**
 * @template T
 * @param {T[]} items
 * @param {[string, string, (item: T) => Child | Child[]][]} columns each a title, its classes and its cell
 * @param {string} whenEmpty
 */
export function table(items, columns, whenEmpty) {
  if (items.length === 0) return note(whenEmpty);
  const titles = columns.map(([title, classes]) => element(`th.${classes}`, { scope: "col" }, title));
  const rows = items.map((item) => element("tr", {}, columns.map(([, classes, cell]) => element(`td.${classes}`, {}, cell(item)))));
  return element("div.scroll", {}, element("table", {}, element("thead", {}, element("tr", {}, titles)), element("tbody", {}, rows)));
}

/**
 * @param {Entry[]} circuits
 * @param {string} whenEmpty
 * @param {boolean} isWide whether there is room for more columns
 */
export function circuitTable(circuits, whenEmpty, isWide) {
  /** @type {[string, string, (circuit: Entry) => Child][]} */
  const more = [
    ["Upload", "minor", (own) => fill(own.up)],
    ["ID", "minor", (own) => own.id],
    ["Site", "text.minor", (own) => own.parent],
    ["Address", "minor", (own) => addressesOf(own)[0] ?? ""],
  ];
  return table(circuits, [
    ["Circuit", "text", link],
    ["Download", "", (own) => fill(own.down)],
    ...(isWide ? more : []),
    ["Limit", "number", limitPill],
  ], whenEmpty);
}

/**
 * @param {Entry[]} sites
 * @param {string} whenEmpty
 */
export function siteTable(sites, whenEmpty) {
  return table(sites, [["Site", "text", link], ["Download", "", (own) => fill(own.down)], ["Upload", "", (own) => fill(own.up)]], whenEmpty);
}

/** @param {Row[]} rows */
export function tree(rows) {
  /** @param {Row} row */
  const name = (row) => [
    ...Array.from({ length: row.depth }, () => element("span.indent")),
    link(row),
    row.virtual && element("span.faint.small", {}, " counted, not shaped"),
  ];
  /** @param {number} way */
  const load = (way) => (/** @type {Row} */ row) => fill({ bps: row.bps[way], max_bps: row.max_bps[way] });
  return table(rows, [
    ["Site", "text", name],
    ["Download", "", load(0)],
    ["Upload", "minor", load(1)],
    ["Full", "number", (row) => `${Math.round(100 * Math.max(row.bps[0] / row.max_bps[0], row.bps[1] / row.max_bps[1]))}%`],
    ["Circuits", "number.minor", (row) => count(row.circuits)],
    ["Sites below", "number.minor", (row) => count(row.sites)],
  ], "There are no sites: every circuit is directly under the port.");
}

/**
 * A circuit's or a site's figures now, and their past.
 * @param {Entry} member
 * @param {Series} history
 * @param {View} view
 * @param {boolean} isObserving
 */
export function figures({ down, up, tcp }, history, view, isObserving) {
  /** @type {Chart[]} */
  const charts = [
    { title: "Throughput", unit: rate, least: 1e5, limit: down.max_bps, lines: [["Download", "down_bps"], ["Upload", "up_bps"]] },
    { title: "Round trip", unit: delay, least: 1e4, lines: [["Line", "line_rtt_us"], ["Internet", "internet_rtt_us"]] },
    { title: "Wait in the shaper", unit: delay, least: 1e4, lines: [["Mean", "delay_us"]] },
    { title: "Loss", unit: percent, least: 0.01, lines: [["Line", "line_loss"], ["Internet", "internet_loss"], ["Shaper", "drop_rate"]] },
  ];
  return [
    element(
      "div.tiles",
      {},
      rateTile("Download", down),
      rateTile("Upload", up),
      isObserving ? excessTile(down, up) : tile("Wait in the shaper", delay(Math.max(down.delay_us, up.delay_us)), `${percent(Math.max(down.drop_rate, up.drop_rate))} dropped`),
      tile("Round trip, line", delay(tcp?.line.rtt_us), `${percent(tcp?.line.loss)} lost`),
      tile("Round trip, Internet", delay(tcp?.internet.rtt_us), `${percent(tcp?.internet.loss)} lost`),
    ),
    element("section.card", {}, element("div.charts.wide", {}, charts.map((own) => chart(own, history, view)))),
  ];
}
