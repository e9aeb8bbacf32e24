// What the Fab and Emissions pages both show of a total.
import { axis, gasStyle, plain, styleOf } from "../lib/charts.js";
import { h } from "../lib/dom.js";
import { mass, massUnit, percent } from "../lib/format.js";
import { tile } from "../lib/parts.js";
import { DAY, duration, HOUR, now, shifted, startOf, wall } from "../lib/time.js";

export const CO2E = "CO₂e";
export const FLUORINATED = `Fluorinated ${CO2E}`;
export const COUNTED = { fab: "After abatement", tool: "Before abatement", point: "At the last point chosen" };
const MOST_SERIES = 10;
const PERIOD_MS = { hour: HOUR, day: DAY, month: 31 * DAY, year: 366 * DAY };

/** The fields of the figure that leads: the fluorinated gases', unless the answer has none of those. */
export const leading = ({ total }) =>
  total.fluorinated_co2e_kg
    ? { kg: "fluorinated_co2e_kg", sigma: "sigma_fluorinated_co2e_kg", name: FLUORINATED }
    : { kg: "co2e_kg", sigma: "sigma_co2e_kg", name: CO2E };

/** An answer with no rows says that nothing was measured, not that nothing was emitted. */
export function co2eTile(when, { rows, total, boundary }) {
  const label = `${FLUORINATED} ${when}`;
  if (!rows.length || !(total.measured_s || total.estimated_kg)) return tile(label, "–", "No readings");
  if (total.co2e_kg == null) return tile(label, "–", "No gas here has a GWP");
  const estimated = mass(total.estimated_fluorinated_co2e_kg, null, total.fluorinated_co2e_kg);
  return tile(
    label,
    bigMass(total.fluorinated_co2e_kg, total.sigma_fluorinated_co2e_kg),
    `${COUNTED[boundary]}; ${estimated} of it estimated`,
    // The rest is mostly the CO2 of the air that dilutes the exhaust.
    total.co2e_kg !== total.fluorinated_co2e_kg &&
      h("small", `${mass(total.co2e_kg, total.sigma_co2e_kg)} from all gases`),
  );
}

/** The notes that open in capitals say that a total cannot be quoted as it stands. */
export const cautions = ({ notes }) =>
  notes.filter((text) => /^[A-Z]+ [A-Z ]+\./.test(text)).map((text) => h("p.caution", { role: "alert" }, text));

function bigMass(kg, sigmaKg) {
  const [value, ...rest] = mass(kg, sigmaKg).split("\u00a0");
  return [value, " ", h("small", rest.join("\u00a0"))];
}

export function coverageTile(label, { rows, total, start, end }) {
  // Time before the first reading is in no total, and a share of the rest must not pass for one of the whole range.
  const countedS = total.measured_s + total.gap_s + total.silent_s + total.idle_s;
  const isPart = 1000 * countedS < 0.95 * (Math.min(now(), Date.parse(end)) - Date.parse(start));
  const missing = `${duration(total.gap_s + total.silent_s)} without data, ${duration(total.suspect_s)} suspect`;
  const detail = isPart ? `Of the ${duration(countedS)} since readings began: ${missing}` : missing;
  return rows.length ? tile(label, percent(total.coverage), detail) : tile(label, "–", "No readings");
}

/** Stacked bars over time, from rows that are grouped by a period and by whatever `name(row)` tells apart. */
export function drawOverTime(figure, answer, period, name) {
  const { start, end, boundary } = answer;
  const lead = leading(answer);
  const rows = answer.rows.map((row) => ({ ...row, co2e_kg: row.gas && !row[lead.kg] ? null : row[lead.kg] }));
  const groups = [
    ...Map.groupBy(
      rows.filter((row) => row.co2e_kg != null),
      name,
    ),
  ];
  const size = ([, group]) => group.reduce((sum, row) => sum + row.co2e_kg, 0);
  groups.sort((a, b) => size(b) - size(a));
  if (groups.length > MOST_SERIES)
    groups.push(["Others", groups.splice(MOST_SERIES - 1).flatMap(([, group]) => group)]);
  const [unit, unitKg] = massUnit(rows.reduce((most, row) => Math.max(most, row.co2e_kg ?? 0), 0));
  const step = { month: "M1", year: "M12" }[period] ?? PERIOD_MS[period];
  // Plotly makes bars as wide as their spacing, so each series begins with two empty periods, out of sight.
  const before = (time) => startOf(period, shifted(startOf(period, time), -1));
  const spacers = [before(before(start)), before(start)].map((time) => ({ start: time, co2e_kg: 0 }));
  const traces = groups.map(([label, group], index) => {
    const { color, shape } = label === group[0].gas ? gasStyle(label) : styleOf(index);
    return {
      type: "bar",
      name: plain(label),
      x: [...spacers, ...group].map((row) => wall(row.start)),
      y: [...spacers, ...group].map((row) => row.co2e_kg / unitKg),
      xperiod: step,
      marker: { color, pattern: { shape, fillmode: "overlay" }, line: { color: "#fff", width: 0.5 } },
      hovertemplate: `%{y:,.3~r} ${unit}`,
    };
  });
  // The bar of a period that has only begun is as wide as the others.
  const until = startOf(period, shifted(startOf(period, shifted(end, -1)), 1.1 * PERIOD_MS[period]));
  return figure.draw(traces, {
    height: 290,
    margin: { t: 28, r: 24, b: 40, l: 52 },
    // Gas passes several points, so a stack of theirs would count it again and again.
    barmode: boundary === "point" ? "group" : "relative",
    bargap: 0.25,
    hovermode: "x unified",
    showlegend: true,
    xaxis: axis("", {
      type: "date",
      showgrid: false,
      ...(period !== "hour" && {
        ticklabelmode: "period",
        tickformat: { day: "%b %-d", month: "%b %Y", year: "%Y" }[period],
      }),

      ...(until - new Date(start) <= 8 * PERIOD_MS[period] && { dtick: step }),
      range: [wall(startOf(period, start)), wall(until)],
    }),
    yaxis: axis(`${lead.name} (${unit} per ${period})`, { fixedrange: true }),
  });
}
