// A chart of the recent past. Its labels are text beside the drawing, which stretches to any width.

import { element } from "./dom.js";
import { span } from "./units.js";

/** @import { Figure, Series } from "./api.d.ts" */
/** @import { Unit } from "./units.js" */

/**
 * @typedef {object} View what the reader has chosen
 * @property {number} seconds how far back charts go
 * @property {number | null} cursor the place along them that is pointed at, from 0 to 1
 *
 * @typedef {object} Chart
 * @property {string} title
 * @property {Unit} unit
 * @property {number} least the lowest top of its axis, so that noise is not blown up
 * @property {[string, Figure][]} lines
 * @property {number} [limit] drawn as a dashed line
 */

const TONES = ["first", "second", "amber"];
const SIZE = 1000;

/**
 * The least round number from `value` up whose half is round too.
 * @param {number} value
 */
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].find((step) => step * decade >= value) ?? 10);
}

/**
 * @param {Chart} chart
 * @param {Series} series
 * @param {View} view
 */
export function chart({ title, unit, least, lines, limit }, series, { seconds, cursor }) {
  const values = lines.map(([, figure]) => series[figure]);
  const top = roundUp(Math.max(least, limit ?? 0, ...values.flat().map((value) => value ?? 0)));
  const last = values[0].length - 1;
  /** @param {number} index */
  const x = (index) => Math.max(0, SIZE * (1 - (series.age_s + (last - index) * series.step_s) / seconds));
  /** @param {number} value */
  const y = (value) => (SIZE * (1 - value / top)).toFixed(1);
  const stepsBack = cursor === null ? 0 : Math.max(0, Math.round(((1 - cursor) * seconds - series.age_s) / series.step_s));

  const curves = values.flatMap((all, line) => {
    const steps = all.map((value, index) => {
      if (value === null) return "";
      return `${typeof all[index - 1] === "number" ? "L" : "M"}${x(index).toFixed(1)} ${y(value)}h0`;
    });
    const isWhole = last >= 0 && !all.includes(null);
    return [
      isWhole && element(`path.area.tone-${TONES[line]}`, { d: `${steps.join("")}V${SIZE}H${x(0)}z` }),
      element(`path.tone-${TONES[line]}`, { d: steps.join("") }),
    ];
  });
  const keys = lines.map(([name], line) =>
    element(`span.key.tone-${TONES[line]}`, {}, `${name} ${unit(values[line][last - stepsBack])}`),
  );
  /** @param {string[]} texts */
  const labels = (texts) => texts.map((text) => element("span", {}, text));
  return element(
    "figure",
    {},
    element("figcaption", {}, element("b", {}, title), keys),
    element("div.axis.y", {}, labels([top, top / 2, 0].map(unit))),
    element(
      "svg.plot",
      { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title}, over ${span(seconds)}` },
      element("path.grid", { d: [0, SIZE / 2, SIZE].map((at) => `M0 ${at}h${SIZE}`).join("") }),
      curves,
      limit !== undefined && element("path.limit.tone-first", { d: `M0 ${y(limit)}h${SIZE}` }),
      cursor !== null && element("path.cursor", { d: `M${cursor * SIZE} 0v${SIZE}` }),
    ),
    element("div.axis.x", {}, labels([`${span(seconds)} ago`, span(seconds / 2), "now"])),
  );
}
