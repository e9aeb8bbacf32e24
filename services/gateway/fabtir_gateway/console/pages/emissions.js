// Totals for any range and grouping, abatement, and the reports.
import { download, get } from "../lib/api.js";
import { chart } from "../lib/charts.js";
import { h, toast } from "../lib/dom.js";
import { mass, number, percent, plusMinus, words } from "../lib/format.js";
import { button, field, select, timeInput } from "../lib/forms.js";
import { card, empty, heading, link, loaded, marks, note, status, table, tile, withDetail } from "../lib/parts.js";
import { go, here, href } from "../lib/router.js";
import { nameOf, site } from "../lib/site.js";
import { DAY, duration, fromWall, now, rangeIn, shifted, stamp, startOf } from "../lib/time.js";
import { filingCautions, filingsCard } from "./filings.js";
import { cautions, CO2E, co2eTile, coverageTile, drawOverTime, FLUORINATED, leading } from "./totals.js";

const current = (unit) => () => ({ start: startOf(unit), end: now() });
const previous = (unit) => () => ({ start: startOf(unit, shifted(startOf(unit), -1)), end: startOf(unit) });
const RANGES = new Map(
  Object.entries({
    today: current("day"),
    yesterday: previous("day"),
    "last-7-days": () => ({ start: shifted(now(), -7 * DAY), end: now() }),
    "this-month": current("month"),
    "last-month": previous("month"),
    "this-year": current("year"),
    "last-year": previous("year"),
  }),
);
const GROUPINGS = [
  "gas",
  "tool",
  "tool,gas",
  "point",
  "point,gas",
  "stack",
  "stack,gas",
  "hour",
  "day",
  "month",
  "month,tool",
  "year",
];
const PERIODS = ["hour", "day", "month", "year"];
const BOUNDARIES = {
  fab: "As it leaves the fab, after abatement",
  tool: "As it leaves each tool, before abatement",
  point: "As measured: before abatement at tools and inlets, after it at outlets and stacks",
};
const TOOL_BOUNDARIES = { fab: "After abatement", tool: "Before abatement" };
const MOST_ROWS = 1000;

export default function emissions(page) {
  const { params } = page;
  const preset = rangeIn(params) ? "" : RANGES.has(params.range) ? params.range : "today";
  const range = rangeIn(params) ?? RANGES.get(preset)();
  const grouping = GROUPINGS.includes(params.group_by) ? params.group_by : "gas";
  const { gwp_set, gaps, max_gap_days, non_detects } = params;
  const rules = { ...range, gwp_set, gaps, max_gap_days, non_detects };

  const report = (format, text) =>
    button(text, () =>
      download("report", { ...rules, format }, `fabtir-report-${stamp(range.start, "day")}.${format}`),
    );
  return [
    heading(
      "Emissions",
      "Measured and estimated mass are kept apart. ± is one standard deviation here, and two in the report.",
      h("span.quiet", "Report"),
      report("html", "HTML"),
      report("xlsx", "Excel"),
      report("csv", "CSV"),
    ),
    rulesForm(params, { preset, range, grouping }),
    totals(page, { ...rules, boundary: boundaryOf(params, grouping) }, grouping),
    card("Abatement", note("Destruction or removal efficiency (DRE), by mass"), abatement(page, rules)),
  ];
}

/** Tools are counted after abatement unless the address says otherwise. Other groupings have one way only. */
function boundaryOf(params, grouping) {
  if (!grouping.includes("tool")) return null;
  return params.boundary === "tool" ? "tool" : "fab";
}

function rulesForm(params, { preset, range, grouping }) {
  const { accounting } = site;
  const named = (...names) => names.map((name) => [name, words(name)]);
  const choice = (label, name, options, value) =>
    field(
      label,
      select(name, options, params[name] ?? value, (chosen) => go(here({ [name]: chosen }))),
    );

  // Not on `change`, which comes with every digit that is typed.
  function setTime({ target: { name, value, defaultValue } }) {
    if (!value || +fromWall(value) === +fromWall(defaultValue)) return;
    const changed = { ...range, [name]: fromWall(value) };
    if (changed.start < changed.end) go(here({ ...changed, range: null }));
    else toast("The range must end after it starts.", "bad");
  }
  const time = (label, name) =>
    field(
      label,
      timeInput(name, range[name], { onblur: setTime, onkeydown: (event) => event.key === "Enter" && setTime(event) }),
    );

  const gapDays = new Set([accounting.max_gap_days, +params.max_gap_days || 14, 31, 92, 366]);
  const gapLimits = [...gapDays].sort((a, b) => a - b).map((days) => [String(days), `${days} days`]);
  const ranges = [...named(...RANGES.keys()), ...(preset ? [] : [["", "Custom"]])];
  return h(
    "section.card.tools",
    { "aria-label": "Range and rules" },
    field(
      "Range",
      select("range", ranges, preset, (chosen) => go(here({ range: chosen, start: null, end: null }))),
    ),
    time("From", "start"),
    time("To", "end"),
    choice(
      "Group by",
      "group_by",
      GROUPINGS.map((keys) => [keys, words(keys.replace(",", " and "))]),
      grouping,
    ),
    boundaryOf(params, grouping) && choice("Tools", "boundary", Object.entries(TOOL_BOUNDARIES), "fab"),
    choice("GWP set", "gwp_set", named("AR4", "AR5", "AR6"), accounting.gwp_set),
    choice("Gaps", "gaps", [...named("local_mean", "month_mean"), ["none", "Not estimated"]], accounting.gaps),
    choice("Longest gap filled", "max_gap_days", gapLimits, String(accounting.max_gap_days)),
    choice(
      "Non-detects",
      "non_detects",
      [...named("as_measured", "zero", "half_limit"), ["subpart_i", "Subpart I"]],
      accounting.non_detects,
    ),
  );
}

function totals(page, rules, grouping) {
  const figure = chart(page, `${CO2E} over time`);
  const keys = grouping.split(",");
  const days = (rules.end - rules.start) / DAY;
  const period = PERIODS.includes(keys[0]) ? keys[0] : days <= 3 ? "hour" : days <= 100 ? "day" : "month";
  const series = keys.find((key) => !PERIODS.includes(key)) ?? "gas";
  const course = loaded(page, async () => {
    const answer = await get("emissions", { ...rules, group_by: [period, series] });
    return answer.rows.length
      ? drawOverTime(figure, answer, period, (row) => nameIn(row, series))
      : empty("No readings in this range.");
  });
  const counted = note(BOUNDARIES[rules.boundary ?? (series === "point" ? "point" : "fab")]);
  const courseCard = card(`${CO2E} by ${period} and ${series}`, counted, course);
  const body = loaded(page, async () => {
    const answer = await get("emissions", { ...rules, group_by: grouping });
    const { total, rows, notes } = answer;
    if (answer.recomputing) setTimeout(body.refresh, 2000);
    const part = (label, kg, detail) => tile(label, rows.length ? mass(kg) : "–", detail);
    const estimatedS = Math.max(total.gap_s - total.unaccounted_s, total.upstream_s);
    return [
      ...filingCautions(answer),
      ...cautions(answer),
      h(
        ".tiles",
        co2eTile(`(${answer.gwp_set})`, answer),
        part(`Measured ${CO2E}`, total.measured_co2e_kg, `All gases, over ${duration(total.measured_s)} of readings`),
        part(`Estimated ${CO2E}`, total.estimated_co2e_kg, `All gases, for ${duration(estimatedS)} unwatched or invalid`),
        coverageTile("Data coverage", answer),
      ),
      filingsCard(answer),
      courseCard,
      card(
        `By ${keys.join(" and ")}`,
        [answer.recomputing && status("busy", "Recomputing"), marks(total.marks), note(BOUNDARIES[answer.boundary])],
        totalsTable(answer, keys),
        rows.length > MOST_ROWS &&
          note(`These are the first ${MOST_ROWS} of ${rows.length} rows. The total is of all.`),
        notes.length > 0 &&
          h(
            "ul.notes.note",
            notes.map((text) => h("li", text)),
          ),
      ),
    ];
  });
  return body;
}

function nameIn(row, key) {
  if (PERIODS.includes(key)) return stamp(row.start, key);
  return key === "gas" ? row.gas : row[key] ? nameOf(`${key}s`, row[key]) : `No single ${key}`;
}

function totalsTable(answer, keys) {
  const { rows, total, start, end } = answer;
  const byGas = keys.includes("gas");
  // Each step leads down: from a year to its months, days, hours and points, and so to the readings.
  const label = (row, key) => {
    const name = nameIn(row, key);
    if (key === "point") return link(href("point", row.point, { start, end }), name);
    if (!PERIODS.includes(key)) return name;
    const finer = PERIODS[PERIODS.indexOf(key) - 1] ?? "point";
    return link(here({ start: row.start, end: row.end, range: null, group_by: finer }), name);
  };
  // Kilograms of different gases add up to nothing that means much, so those rows show CO2e throughout.
  const ofGas = (cell) => (row) => (row === total ? "" : cell(row));
  const co2e = (name) => (row) =>
    row.co2e_kg == null
      ? h("span.quiet", "no GWP")
      : mass(row[name], name === "co2e_kg" ? row.sigma_co2e_kg : null, total.co2e_kg);
  const fluorinated = (row) => mass(row.fluorinated_co2e_kg, row.sigma_fluorinated_co2e_kg, total.fluorinated_co2e_kg);
  const masses = [
    ["Measured", ofGas((row) => mass(row.measured_kg, null, row.mass_kg)), "num"],
    ["Estimated", ofGas((row) => mass(row.estimated_kg, null, row.mass_kg)), "num"],
    ["Mass", ofGas((row) => mass(row.mass_kg, row.sigma_kg, row.mass_kg)), "num"],
    ["GWP (kg/kg)", ofGas((row) => row.gwp?.toLocaleString("en") ?? "–"), "num"],
  ];
  const columns = [
    ...keys.map((key, index) => [
      words(key),
      (row) => (row === total ? !index && (byGas ? "All gases" : "Total") : label(row, key)),
      key === "gas" ? "tight" : "name",
    ]),
    ...(byGas
      ? masses
      : [
          [FLUORINATED, fluorinated, "num"],
          [`Measured ${CO2E}`, co2e("measured_co2e_kg"), "num"],
          [`Estimated ${CO2E}`, co2e("estimated_co2e_kg"), "num"],
        ]),
    [byGas ? CO2E : `${CO2E}, all gases`, co2e("co2e_kg"), "num"],
    ["Coverage", (row) => percent(row.coverage), "num"],
  ];
  const group = (row) => row.start ?? (keys.length > 1 ? (row[keys[0]] ?? "") : "");
  const larger = (field, a, b) => (b[field] ?? Number.MIN_SAFE_INTEGER) - (a[field] ?? Number.MIN_SAFE_INTEGER);
  const sorted = rows.toSorted(
    (a, b) => group(a).localeCompare(group(b)) || larger(leading(answer).kg, a, b) || larger("co2e_kg", a, b),
  );
  return table(columns, sorted.slice(0, MOST_ROWS), { foot: total, none: "No readings in this range." });
}

function abatement(page, rules) {
  const dre = (gas) =>
    h("span.dre", h("small", gas.gas), plusMinus(100 * gas.dre, gas.sigma_dre && 100 * gas.sigma_dre, "%"));
  const known = (unit) => unit.gases.filter((gas) => gas.dre != null && !["H2O", "CO2"].includes(gas.gas));
  const columns = [
    [
      "Unit",
      (unit) => [nameOf("abatements", unit.abatement), " ", marks(unit.gases.flatMap((gas) => gas.marks))],
      "name",
    ],
    [`DRE in ${CO2E}`, (unit) => h("strong", percent(unit.co2e_dre)), "num"],
    ["DRE by gas", (unit) => known(unit).map(dre), "wide"],
    ["Dilution", (unit) => number(known(unit)[0]?.dilution, "×"), "num"],
    ["Uptime", (unit) => withDetail(percent(unit.uptime), unit.down_s > 0 && `${duration(unit.down_s)} down`), "num"],
  ];
  return loaded(page, async () =>
    table(columns, (await get("abatement", rules)).units, { none: "No abatement unit is measured on both sides." }),
  );
}
