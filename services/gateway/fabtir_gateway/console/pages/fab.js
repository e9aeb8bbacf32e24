// The fab at a glance.
import { get, list, path, post } from "../lib/api.js";
import { chart, gasStyle } from "../lib/charts.js";
import { h } from "../lib/dom.js";
import { counted, mass, number, percent, words } from "../lib/format.js";
import { card, empty, heading, link, loaded, marks, note, state, table, tile, withDetail } from "../lib/parts.js";
import { href } from "../lib/router.js";
import { guarded } from "../lib/session.js";
import { nameOf, site } from "../lib/site.js";
import { ago, HOUR, now, shifted, startOf } from "../lib/time.js";
import { activeAlarms, alarmTable } from "./alarms.js";
import { faultsCard } from "./faults.js";
import { filingCautions } from "./filings.js";
import { cautions, CO2E, co2eTile, coverageTile, drawOverTime, FLUORINATED } from "./totals.js";

const TOTALS_EVERY_S = 10;

const emissionsSince = (start, groupBy) => get("emissions", { start, end: now(), group_by: groupBy });
const todayAndMonth = (groupBy) => Promise.all(["day", "month"].map((unit) => emissionsSince(startOf(unit), groupBy)));

export default function fab(page) {
  const shownMarks = h("span");
  const tiles = loaded(
    page,
    async () => {
      const [[today, month], instruments] = await Promise.all([todayAndMonth("gas"), list("instruments")]);
      shownMarks.replaceChildren(marks(month.total.marks) || "");
      const totals = [
        co2eTile("today", today),
        co2eTile("this month", month),
        coverageTile("Data coverage today", today),
      ];
      return [...filingCautions(month), ...cautions(month), h(".tiles", totals, instrumentsTile(instruments))];
    },
    TOTALS_EVERY_S,
  );
  const faults = faultsCard(page);
  return [
    heading(
      "Fab",
      `What leaves the building, with ${site.accounting.gwp_set} warming potentials. ± is one standard deviation.`,
      shownMarks,
    ),
    tiles,
    alarmsCard(page),
    h(faults ? ".split" : "div", card("The last 24 hours", note("After abatement"), trend(page)), faults),
    h(
      ".halves",
      card(`${CO2E} by gas`, note("As it leaves the fab, after abatement"), breakdown(page, "gas")),
      h(
        ".column",
        card(`${FLUORINATED} by tool`, note("As it leaves the tool, before abatement"), breakdown(page, "tool")),
        site.abatements.length > 0 && card("Abatement today", null, abatement(page)),
      ),
    ),
    card("Instruments", null, instrumentTable(page)),
  ];
}

function instrumentsTile(instruments) {
  const online = instruments.filter((one) => one.online && one.heartbeat.state !== "fault");
  const doubtful = instruments.filter((one) => one.validity !== "valid").length;
  const value = [online.length, " ", h("small", `of ${instruments.length} online`)];
  return tile(
    "Instruments",
    value,
    doubtful ? `${counted(doubtful, "instrument")} with invalid or suspect data` : "None is marked invalid or suspect",
  );
}

function alarmsCard(page) {
  const body = loaded(
    page,
    async () => {
      const alarms = (await activeAlarms()).sort((a, b) => (b.severity === "critical") - (a.severity === "critical"));
      return alarms.length ? alarmTable(alarms, body.refresh) : [];
    },
    2,
  );
  const element = card(
    "Active alarms",
    [h("span.none.quiet", "None"), link(href("quality", "alarms"), "History")],
    body,
  );
  element.classList.add("alarms", "limited");
  return element;
}

function trend(page) {
  const figure = chart(page, `${CO2E} by hour and gas`);
  return loaded(
    page,
    async () => {
      const answer = await emissionsSince(shifted(startOf("hour"), -23 * HOUR), "hour,gas");
      return answer.rows.length
        ? drawOverTime(figure, answer, "hour", (row) => row.gas)
        : empty("No readings in the last 24 hours.");
    },
    TOTALS_EVERY_S,
  );
}

function breakdown(page, key) {
  const body = loaded(
    page,
    async () => {
      const [today, month] = await todayAndMonth(key);
      const field = key === "gas" ? "co2e_kg" : "fluorinated_co2e_kg";
      const rows = month.rows.filter((row) => row[field] != null);
      rows.sort((a, b) => !a.fluorinated_co2e_kg - !b.fluorinated_co2e_kg || b[field] - a[field]);
      const largest = Math.max(...rows.map((row) => row[field])) || 1;
      const paint = (row) => (key === "gas" ? `background: ${gasStyle(row.gas).color};` : "");
      const share = (row) =>
        h("span.share", {
          style: `${paint(row)} width: ${Math.max(0, (100 * row[field]) / largest).toFixed(0)}%`,
        });
      const figure = (row, { total }) => mass(row?.[field], row?.[`sigma_${field}`], total[field]);
      const columns = [
        [words(key), (row) => (key === "gas" ? row.gas : toolLink(row.tool))],
        ["", share, "bar"],
        [
          "Today",
          (row) =>
            figure(
              today.rows.find((other) => other[key] === row[key]),
              today,
            ),
          "num",
        ],
        ["This month", (row) => figure(row, month), "num"],
      ];
      const air = rows.some((row) => row.gas === "CO2") && "CO2 includes what came in with the air. ";
      const without =
        month.gases_without_gwp.length > 0 && `Measured, but with no GWP: ${month.gases_without_gwp.join(", ")}.`;
      return [table(columns, rows, { none: "No readings this month." }), key === "gas" && note(air, without)];
    },
    TOTALS_EVERY_S,
  );
  body.classList.add("limited");
  return body;
}

function abatement(page) {
  const columns = [
    ["Unit", (unit) => nameOf("abatements", unit.abatement)],
    [`DRE in ${CO2E}`, (unit) => percent(unit.co2e_dre), "num"],
    ["Uptime", (unit) => percent(unit.uptime), "num"],
  ];
  const load = async () => {
    const { units } = await get("abatement", { start: startOf("day"), end: now() });
    return table(columns, units, { none: "No abatement unit is measured on both sides." });
  };
  return h(".limited", loaded(page, load, TOTALS_EVERY_S));
}

function toolLink(tool) {
  const point = site.points.find((point) => point.tool === tool);
  return point ? link(href("point", point.id), nameOf("tools", tool)) : (nameOf("tools", tool) ?? "No single tool");
}

function instrumentTable(page) {
  const stateOf = ({ online, heartbeat }) =>
    withDetail(state(online ? heartbeat.state : "offline"), heartbeat?.last_error);
  const signalOf = ({ heartbeat: beat }) =>
    beat?.noise && beat.peak_signal ? `${number(+Math.abs(beat.peak_signal / beat.noise).toPrecision(2))} : 1` : "–";
  const columns = [
    ["Instrument", (one) => [one.name, " ", marks(one.simulated ? ["simulated"] : [])], "wide"],
    ["Points", (one) => one.points.map((id) => h("div", link(href("point", id), nameOf("points", id)))), "wide"],
    ["State", stateOf],
    ["Data", (one) => link(href("quality", null, { instrument: one.id }), state(one.validity, one.validity_reason))],
    ["Last scan", (one) => ago(one.heartbeat?.last_scan_at), "num"],
    ["Peak to noise", signalOf, "num"],
    ["Waiting to be sent", (one) => (one.heartbeat ? counted(one.heartbeat.spool_depth, "scan") : "–"), "num"],
    ["", commands],
  ];
  return loaded(
    page,
    async () => table(columns, await list("instruments"), { none: "The site file has no instruments." }),
    3,
  );
}

function commands({ id, name, online, heartbeat }) {
  const command = (text, route, done) =>
    guarded(
      "operate",
      text,
      () => post(path`instruments/${id}/${route}`).then((answer) => `${name} ${done}. ${answer.detail}`),
      { "aria-label": `${text}: ${name}` },
    );
  const pause =
    heartbeat?.state === "paused"
      ? command("Resume", "resume", "resumes")
      : command("Pause", "pause", "pauses after this scan");
  return online && h(".tools", command("Background", "background", "takes a new background"), pause);
}
