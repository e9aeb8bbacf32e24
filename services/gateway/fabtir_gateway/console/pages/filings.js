// The closed periods that an answer touches: as filed, as they are now, and why those differ.
import { h } from "../lib/dom.js";
import { number, words } from "../lib/format.js";
import { card, note, status, table } from "../lib/parts.js";
import { stamp } from "../lib/time.js";
import { FLUORINATED } from "./totals.js";

const STATES = {
  matches: ["good", "Matches the filing"],
  changed: ["bad", "No longer as filed"],
  recomputing: ["busy", "Recomputing"],
};
const DIGITS = 6; // a small change must show

const tonnes = (field) => (row) => number(row[field] / 1000, "t", DIGITS);
const FIGURES = [
  [`${FLUORINATED}, filed`, tonnes("filed_fluorinated_co2e_kg"), "num"],
  ["Now", tonnes("present_fluorinated_co2e_kg"), "num"],
];

const inWords = ({ summary, causes }) => [summary, ...causes.map(({ text }) => `Cause: ${text}`)].join(" ");

/** A warning for the top of a page, for each period that has changed. */
export const filingCautions = ({ closed_periods }) =>
  closed_periods
    .filter((closed) => closed.state === "changed")
    .map((closed) => h("p.caution", { role: "alert" }, inWords(closed)));

export function filingsCard({ closed_periods: periods }) {
  if (!periods.length) return null;
  const columns = [
    ["Period", (closed) => closed.period, "tight"],
    ["State", (closed) => status(...STATES[closed.state])],
    ...FIGURES,
    ["Filed", (closed) => `${stamp(closed.filed_at, "day")} by ${closed.filed_by}, with ${closed.gwp_set}`],
  ];
  const moved = periods.flatMap(({ period, moved }) => moved.map((figure) => ({ ...figure, period })));
  const ofGas = (field) => (row) =>
    row.by === "gas" && ["filed", "present"].map((when) => number(row[`${when}_${field}`], "kg", DIGITS)).join(" to ");
  const movedColumns = [
    ["Period", (row) => row.period, "tight"],
    ["By", (row) => words(row.by)],
    ["Name", (row) => row.name ?? "None", "name"],
    ...FIGURES,
    ["Mass", ofGas("mass_kg"), "num"],
    ["Of it measured", ofGas("measured_kg"), "num"],
  ];
  return card(
    "Closed periods",
    note("The whole fab and period, after abatement"),
    table(columns, periods),
    moved.length > 0 && h("details", h("summary", "The figures that have moved"), table(movedColumns, moved)),
  );
}
