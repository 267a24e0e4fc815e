// A bus's load and errors over 24 hours, as two small plots.

import { element } from "./elements.js";
import { span } from "./text.js";

/** @typedef {{step_seconds: number, steps: number, load_percent: number[], errors: number[]}} Day */

const SVG = "http://www.w3.org/2000/svg";
/** Of the plot's height, so that a single error can be seen beside thousands. */
const LOWEST_BAR = 0.06;

/**
 * The newest step is on the right. The time before the bus was first used has no background.
 *
 * @param {number[]} values
 * @param {number} full the value that fills the height
 * @param {number} steps
 * @returns {SVGElement}
 */
function bars(values, full, steps) {
  const first = steps - values.length;
  const outlines = values.map((value, index) => {
    const height = Math.max(value / full, LOWEST_BAR).toFixed(3);
    return value === 0 ? "" : `M${first + index + 0.1} 1v-${height}h0.8V1z`;
  });
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `0 0 ${steps} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.ariaHidden = "true";
  for (const [className, outline] of Object.entries({
    covered: `M${first} 0H${steps}V1H${first}z`,
    bars: outlines.join(""),
  })) {
    const path = document.createElementNS(SVG, "path");
    path.setAttribute("class", className);
    path.setAttribute("d", outline);
    svg.append(path);
  }
  return svg;
}

/**
 * @param {Day} day
 * @param {{className: string, caption: string, values: number[], full: number, unit: string}} plot
 * @returns {HTMLElement}
 */
function figure({ steps, step_seconds: step }, { className, caption, values, full, unit }) {
  const axis = [element("span", "", `${(steps * step) / 3600} h ago`), element("span", "", "now")];
  const made = element("figure", className, element("figcaption", "", caption), bars(values, full, steps));
  made.append(element("div", "axis", ...axis));
  made.addEventListener("pointermove", ({ clientX }) => {
    const { right, width } = made.getBoundingClientRect();
    const back = Math.floor(((right - clientX) / width) * steps);
    const value = values[values.length - 1 - back];
    made.title = value === undefined ? "" : `${value}${unit}, ${back === 0 ? "now" : `about ${span(back * step)} ago`}`;
  });
  return made;
}

/**
 * @param {Day} day
 * @returns {HTMLElement[]} nothing for a bus that has not been used
 */
export function plots(day) {
  const { load_percent: load, errors } = day;
  if (load.length === 0) return [];
  const [peak, worst, all] = [Math.max(...load), Math.max(...errors), errors.reduce((sum, one) => sum + one, 0)];
  const each = `${day.step_seconds / 60} min`;
  const ofErrors = all === 0 ? "Errors: none" : `Errors per ${each}: up to ${worst} (${all} in all)`;
  const figures = [
    { className: "load", caption: `Load per ${each}: up to ${peak}%`, values: load, full: 100, unit: "%" },
    { className: "errors", caption: ofErrors, values: errors, full: worst, unit: " errors" },
  ];
  return [element("div", "plots", ...figures.map((plot) => figure(day, plot)))];
}
