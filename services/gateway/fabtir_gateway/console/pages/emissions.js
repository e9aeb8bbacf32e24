// Totals for any range and grouping, abatement, and the reports.
import { download, get } from "../lib/api.js";
import { chart } from "../lib/charts.js";
import { h } from "../lib/dom.js";
import { mass, number, percent, plusMinus, words } from "../lib/format.js";
import { button, field, select, timeInput } from "../lib/forms.js";
import { card, empty, heading, link, loaded, marks, note, status, table, tile, withDetail } from "../lib/parts.js";
import { go, here, href } from "../lib/router.js";
import { nameOf, site } from "../lib/site.js";
import { DAY, duration, fromWall, now, rangeIn, shifted, stamp, startOf } from "../lib/time.js";
import { CO2E, co2eTile, coverageTile, drawOverTime } from "./totals.js";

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
const GROUPINGS = ["gas", "tool", "tool,gas", "point", "point,gas", "stack", "stack,gas", "hour", "day", "month", "year"];
const PERIODS = ["hour", "day", "month", "year"];
const BOUNDARIES = { fab: "As it leaves the fab", tool: "As it leaves each tool, before abatement", point: "As measured at each point" };
const MOST_ROWS = 1000;

export default function emissions(page) {
  const { params } = page;
  const { accounting } = site;
  const preset = rangeIn(params) ? "" : RANGES.has(params.range) ? params.range : "today";
  const range = rangeIn(params) ?? RANGES.get(preset)();
  const grouping = GROUPINGS.includes(params.group_by) ? params.group_by : "gas";
  const rules = { ...range, gwp_set: params.gwp_set, gaps: params.gaps, non_detects: params.non_detects };

  const choice = (label, name, options, value) =>
    field(label, select(name, options, params[name] ?? value, (chosen) => go(here({ [name]: chosen }))));
  const named = (...names) => names.map((name) => [name, words(name)]);
  const onblur = ({ target }) => target.value && +fromWall(target.value) !== +fromWall(target.defaultValue) && setTime(target);
  const setTime = ({ name, value }) => {
    const changed = { ...range, [name]: fromWall(value) };
    if (changed.start < changed.end) go(here({ ...changed, range: null }));
    else form.elements[name].setCustomValidity("The range must end after it starts."), form.reportValidity();
  };
  const time = (label, name) => field(label, timeInput(name, range[name], { onblur, onkeydown: (event) => event.key === "Enter" && onblur(event) }));
  const form = h(
    "form.card.tools",
    { "aria-label": "Range and rules", onsubmit: (event) => event.preventDefault() },
    field("Range", select("range", [...named(...RANGES.keys()), ...(preset ? [] : [["", "Custom"]])], preset, (chosen) => go(here({ range: chosen, start: null, end: null })))),
    time("From", "start"),
    time("To", "end"),
    choice("Group by", "group_by", GROUPINGS.map((keys) => [keys, words(keys.replace(",", " and "))]), grouping),
    choice("GWP set", "gwp_set", named("AR4", "AR5", "AR6"), accounting.gwp_set),
    choice("Gaps", "gaps", [...named("local_mean", "month_mean"), ["none", "Not estimated"]], accounting.gaps),
    choice("Non-detects", "non_detects", [...named("as_measured", "zero", "half_limit"), ["subpart_i", "Subpart I"]], accounting.non_detects),
  );

  const report = (format, text) => button(text, () => download("report", { ...rules, format }, `fabtir-report-${stamp(range.start, "day")}.${format}`));
  return [
    heading("Emissions", "Measured and estimated mass are kept apart. ± is one standard deviation.", h("span.quiet", "Report"), report("html", "HTML"), report("xlsx", "Excel"), report("csv", "CSV")),
    form,
    totals(page, rules, grouping),
    card("Abatement", note("Destruction or removal efficiency (DRE), by mass"), abatement(page, rules)),
  ];
}

function totals(page, rules, grouping) {
  const figure = chart(page, `${CO2E} over time`);
  const keys = grouping.split(",");
  const days = (rules.end - rules.start) / DAY;
  const period = PERIODS.includes(grouping) ? grouping : days <= 3 ? "hour" : days <= 100 ? "day" : "month";
  const series = PERIODS.includes(grouping) ? "gas" : keys[0];
  const course = loaded(page, async () => {
    const answer = await get("emissions", { ...rules, group_by: [period, series] });
    return answer.rows.length ? drawOverTime(figure, answer, period, (row) => nameIn(row, series)) : empty("No readings in this range.");
  });
  const courseCard = card(`${CO2E} by ${period} and ${series}`, null, course);
  const body = loaded(page, async () => {
    const answer = await get("emissions", { ...rules, group_by: grouping });
    const { total, rows, notes } = answer;
    if (answer.recomputing) setTimeout(body.refresh, 2000);
    const part = (label, kg, detail) => tile(label, rows.length ? mass(kg) : "–", detail);
    return [
      h(
        ".tiles",
        co2eTile(`${CO2E} (${answer.gwp_set})`, answer),
        part(`Measured ${CO2E}`, total.measured_co2e_kg, `Over ${duration(total.measured_s)} of readings`),
        part(`Estimated ${CO2E}`, total.estimated_co2e_kg, `For ${duration(total.gap_s)} unwatched or invalid`),
        coverageTile("Data coverage", answer),
      ),
      courseCard,
      card(
        `By ${keys.join(" and ")}`,
        [answer.recomputing && status("busy", "Recomputing"), marks(total.marks), note(BOUNDARIES[answer.boundary])],
        totalsTable(answer, keys),
        rows.length > MOST_ROWS && note(`These are the first ${MOST_ROWS} of ${rows.length} rows. The total is of all.`),
        notes.length > 0 && h("ul.notes.note", notes.map((text) => h("li", text))),
      ),
    ];
  });
  return body;
}

function nameIn(row, key) {
  if (PERIODS.includes(key)) return stamp(row.start, key);
  return key === "gas" ? row.gas : row[key] ? nameOf(`${key}s`, row[key]) : `No single ${key}`;
}

function totalsTable({ rows, total, start, end }, keys) {
  const byGas = keys.includes("gas");
  const label = (row, key) => {
    if (PERIODS.includes(key)) return link(here({ start: row.start, end: row.end, range: null, group_by: key === "hour" ? "point" : PERIODS[PERIODS.indexOf(key) - 1] }), nameIn(row, key));
    return key === "point" ? link(href("point", row.point, { start, end }), nameIn(row, key)) : nameIn(row, key);
  };
  // Kilograms of different gases add up to nothing that means much, so those rows show CO2e throughout.
  const ofGas = (cell) => (row) => (row === total ? "" : cell(row));
  const co2e = (name) => (row) => (row.co2e_kg == null ? h("span.quiet", "no GWP") : mass(row[name], name === "co2e_kg" ? row.sigma_co2e_kg : null, total.co2e_kg));
  const masses = [
    ["Measured", ofGas((row) => mass(row.measured_kg, null, row.mass_kg)), "num"],
    ["Estimated", ofGas((row) => mass(row.estimated_kg, null, row.mass_kg)), "num"],
    ["Mass", ofGas((row) => mass(row.mass_kg, row.sigma_kg, row.mass_kg)), "num"],
    ["GWP (kg/kg)", ofGas((row) => row.gwp?.toLocaleString("en") ?? "–"), "num"],
  ];
  const columns = [
    ...keys.map((key, index) => [words(key), (row) => (row === total ? !index && "Total" : label(row, key)), key === "gas" ? "tight" : "name"]),
    ...(byGas ? masses : [[`Measured ${CO2E}`, co2e("measured_co2e_kg"), "num"], [`Estimated ${CO2E}`, co2e("estimated_co2e_kg"), "num"]]),
    [CO2E, co2e("co2e_kg"), "num"],
    ["Coverage", (row) => percent(row.coverage), "num"],
  ];
  const place = (row) => (keys[0] === "gas" || (keys.length === 1 && !PERIODS.includes(keys[0])) ? "" : (row.start ?? row[keys[0]] ?? ""));
  const sorted = rows.toSorted((a, b) => place(a).localeCompare(place(b)) || (b.co2e_kg ?? -1e30) - (a.co2e_kg ?? -1e30));
  return table(columns, sorted.slice(0, MOST_ROWS), { foot: total, none: "No readings in this range." });
}

function abatement(page, rules) {
  const dre = (gas) => h("span.dre", h("small", gas.gas), plusMinus(100 * gas.dre, gas.sigma_dre && 100 * gas.sigma_dre, "%"));
  const known = (unit) => unit.gases.filter((gas) => gas.dre != null && !["H2O", "CO2"].includes(gas.gas));
  const columns = [
    ["Unit", (unit) => nameOf("abatements", unit.abatement), "name"],
    [`DRE in ${CO2E}`, (unit) => h("strong", percent(unit.co2e_dre)), "num"],
    ["DRE by gas", (unit) => known(unit).map(dre), "wide"],
    ["Dilution", (unit) => number(known(unit)[0]?.dilution, "×"), "num"],
    ["Uptime", (unit) => withDetail(percent(unit.uptime), unit.down_s > 0 && `${duration(unit.down_s)} down`), "num"],
  ];
  return loaded(page, async () => table(columns, (await get("abatement", rules)).units, { none: "No abatement unit is measured on both sides." }));
}
