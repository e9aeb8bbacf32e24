// The figures of a check or a validation, and the findings of an audit.
import { number, sentence, words } from "../lib/format.js";
import { passed, table } from "../lib/parts.js";
import { nameOf } from "../lib/site.js";

export const CHECKS = {
  cts: "Path length (CTS)",
  zero: "Zero",
  spectrometer: "Spectrometer",
  leak: "Leak",
  response: "Response time",
  spike: "Analyte spike",
  span: "Span",
};

/** A series such as "leak:etch-1", as [its kind, what it tests]. */
export function checkName(series) {
  const [kind, ...parts] = series.split(":");
  return [CHECKS[kind] ?? words(kind), parts.map((part) => nameOf("points", part)).join(", ")];
}

export const figureName = (name, gas) =>
  `${name.replace(/^[a-z]/, (letter) => letter.toUpperCase())}${gas ? `, ${gas}` : ""}`;

function limits({ low, high, unit }) {
  if (low == null) return high == null ? "" : `at most ${number(high, unit)}`;
  return high == null ? `at least ${number(low, unit)}` : `${number(low, "", 4)} to ${number(high, unit, 4)}`;
}

const failuresFirst = (items) => items.toSorted((a, b) => (a.passed ?? 2) - (b.passed ?? 2));

export function figureTable(figures) {
  const columns = [
    ["Figure", (figure) => figureName(figure.name, figure.gas), "name"],
    ["Value", (figure) => number(figure.value, figure.unit, 4), "num"],
    ["Limits", limits, "num"],
    ["Verdict", (figure) => figure.passed != null && passed(figure.passed)],
  ];
  return table(columns, failuresFirst(figures));
}

export function findingTable(findings, none) {
  const columns = [
    ["Verdict", (finding) => passed(finding.passed)],
    ["Rule", (finding) => figureName(finding.rule, finding.gas), "name"],
    ["Finding", (finding) => sentence(finding.detail), "wide"],
  ];
  return table(columns, failuresFirst(findings), { none });
}
