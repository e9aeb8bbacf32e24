// Checks, control charts, traits, validity, past alarms and the audit log.
import { get, list, path, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { sentence, shortId } from "../lib/format.js";
import { dialog, field, reasonField, select, timeInput } from "../lib/forms.js";
import {
  card,
  facts,
  heading,
  link,
  loaded,
  marks,
  note,
  paged,
  state,
  table,
  tabs,
  withDetail,
} from "../lib/parts.js";
import { go, here, href } from "../lib/router.js";
import { guarded } from "../lib/session.js";
import { choices, nameOf, site } from "../lib/site.js";
import { fromWall, HOUR, now, shifted, stamp, when } from "../lib/time.js";
import { alarmTable } from "./alarms.js";
import { controlCharts } from "./control.js";
import { checkName, CHECKS, figureTable } from "./figures.js";
import { traits } from "./traits.js";

const THROUGH_THE_LINE = ["response", "leak", "spike"];
const VIEWS = new Map([
  ["checks", ["Checks", checks]],
  ["charts", ["Control charts", controlCharts]],
  ["traits", ["Traits", traits]],
  ["validity", ["Validity", validity]],
  ["alarms", ["Alarms", alarms]],
  ["log", ["Audit log", auditLog]],
]);

export default function quality(page) {
  const view = VIEWS.has(page.id) ? page.id : "checks";
  const { instrument } = page.params;
  const picker = select("instrument", [["", "All instruments"], ...choices("instruments")], instrument, (id) =>
    go(here({ instrument: id, check: null })),
  );
  picker.ariaLabel = "Instrument";
  return [
    heading(
      "Quality",
      "A failed check takes its period out of the measured totals. Nothing is deleted.",
      picker,
      guarded("operate", "Invalidate a period…", () =>
        rule({ instrument, state: "invalid", start: shifted(now(), -HOUR), end: now() }),
      ),
      guarded("operate", "Run a check…", () => runCheck(instrument), { style: ".primary" }),
    ),
    tabs(
      "Quality",
      [...VIEWS].map(([id, [title]]) => [href("quality", id, { instrument }), title, id === view]),
    ),
    VIEWS.get(view)[1](page, instrument),
  ];
}

const checkLink = (id, ...text) => link(here({ check: id }), ...text);

function checks(page, instrument) {
  const columns = [
    ["Asked for", (check) => checkLink(check.id, when(check.requested_at)), "tight"],
    ["Instrument", (check) => nameOf("instruments", check.instrument), "tight"],
    ["Check", (check) => withDetail(...checkName(check.series)), "tight"],
    ["Verdict", (check) => state(check.verdict)],
    ["Summary", (check) => sentence(check.summary), "wide"],
    ["By", (check) => check.actor],
  ];
  const options = {
    none: "No check has run yet. Run one, or wait for the schedule.",
    selected: (check) => check.id === page.params.check,
  };
  return [
    page.params.check && checkDetail(page, page.params.check),
    card(
      "Where each check stands",
      null,
      loaded(page, async () => standing(await list("checks/schedule", { instrument })), 5),
    ),
    card(
      "Check history",
      null,
      paged(page, "checks", { instrument }, (found) => table(columns, found, options), 3),
    ),
  ];
}

function standing(series) {
  const cell = (one) => {
    const verdict = one.verdict
      ? checkLink(one.check_id, state(one.verdict, checkName(one.series).join(" ")))
      : state("not yet");
    return h("div", withDetail(verdict, one.due_at ? `due ${when(one.due_at)}` : "on demand"));
  };
  const cells = (own) => (own.length ? own.map(cell) : h("small", "on demand"));
  const kinds = Object.keys(CHECKS).filter((kind) => series.some((one) => one.kind === kind));
  const columns = [
    ["Instrument", ([id]) => nameOf("instruments", id), "tight"],
    ...kinds.map((kind) => [CHECKS[kind], ([, own]) => cells(own.filter((one) => one.kind === kind)), "tight"]),
  ];
  return table(columns, [...Map.groupBy(series, (one) => one.instrument)], {
    none: "No check is scheduled. An instrument needs valves and a cylinder for that.",
  });
}

function checkDetail(page, id) {
  const body = loaded(
    page,
    async () => {
      const check = await get(path`checks/${id}`);
      const point = site.instruments.find((one) => one.id === check.instrument)?.points[0];
      const scanLink = (scan) => [
        link(
          href("spectrum", point, { instrument: check.instrument, scan: scan.scan_id }),
          `${scan.step} ${scan.index + 1}`,
        ),
        " ",
      ];
      return [
        h(
          ".tools",
          state(check.verdict),
          h("strong", checkName(check.series).join(" ")),
          marks(check.simulated ? ["simulated"] : []),
          sentence(check.summary),
        ),
        check.verdict === "pending" &&
          h("progress", { max: check.scans_expected, value: check.scans.length, "aria-label": "Scans taken" }),
        facts({
          Instrument: nameOf("instruments", check.instrument),
          From: stamp(check.start),
          To: stamp(check.end),
          "Asked for by": check.actor,
          "Method version": shortId(check.method_version),
          Scans: `${check.scans.length} of ${check.scans_expected}`,
        }),
        check.figures.length > 0 && figureTable(check.figures),
        check.scans.length > 0 && h("p.note.links", "Spectra: ", check.scans.slice(0, 30).map(scanLink)),
      ];
    },
    2,
  );
  const element = card("Check", link(here({ check: null }), "Close"), body);
  element.classList.add("limited", "opened");
  return element;
}

function runCheck(chosen = site.instruments[0]?.id) {
  const points = h("div");
  const kind = select("kind", Object.entries(CHECKS), "cts", showPoints);
  const instrument = select("instrument", choices("instruments"), chosen, showPoints);
  function showPoints() {
    const own = site.instruments.find((one) => one.id === instrument.value)?.points ?? [];
    points.replaceChildren(
      THROUGH_THE_LINE.includes(kind.value)
        ? field(
            "Point",
            select(
              "point",
              own.map((id) => [id, nameOf("points", id)]),
            ),
          )
        : "",
    );
  }
  const content = [
    field("Instrument", instrument),
    field("Check", kind),
    points,
    note("The instrument measures no exhaust while the check runs."),
  ];
  return dialog("Run a check", content, "Run", async (order) => {
    const check = await post("checks", order);
    go(href("quality", "checks", { instrument: order.instrument, check: check.id }));
  });
}

function rule({ instrument, state: chosen, start, end }) {
  const states = [
    ["invalid", "Invalid: estimated instead"],
    ["suspect", "Suspect: counted, but marked"],
    ["valid", "Valid: restored"],
  ];
  const content = [
    field("Instrument", select("instrument", choices("instruments"), instrument)),
    field("Its data is", select("state", states, chosen)),
    h(
      ".gallery",
      field(`From (${site.timezone})`, timeInput("start", start, { required: true })),
      field("To", timeInput("end", end), "Empty: until further notice."),
    ),
    reasonField(),
  ];
  return dialog(chosen === "valid" ? "Restore a period" : "Invalidate a period", content, "Apply", async (ruling) => {
    await post("validity", { ...ruling, start: fromWall(ruling.start), end: ruling.end ? fromWall(ruling.end) : null });
    go(href("quality", "validity", { instrument: ruling.instrument }));
    return "Done. Totals and coverage follow at once.";
  });
}

function validity(page, instrument) {
  // The form has whole seconds, and a restoration must cover the period's last fraction too.
  const restore = (period) => rule({ ...period, state: "valid", end: period.end && shifted(period.end, 999) });
  const columns = [
    ["Instrument", (period) => nameOf("instruments", period.instrument), "tight"],
    ["State", (period) => state(period.state)],
    ["From", (period) => stamp(period.start), "tight"],
    ["To", (period) => (period.end ? stamp(period.end) : "further notice"), "tight"],
    ["Reason", (period) => period.reason, "wide"],
    [
      "",
      (period) =>
        h(
          ".tools",
          guarded("operate", "Restore…", () => restore(period), { "data-id": JSON.stringify(period) }),
        ),
    ],
  ];
  const body = loaded(
    page,
    async () => {
      const periods = (await list("validity", { instrument })).flatMap((one) =>
        one.periods.map((period) => ({ ...period, instrument: one.instrument })),
      );
      return table(
        columns,
        periods.sort((a, b) => Date.parse(b.start) - Date.parse(a.start)),
        { none: "No period is invalid or suspect." },
      );
    },
    2,
  );
  return card("Invalid and suspect periods", null, body);
}

function alarms(page, instrument) {
  const body = paged(page, "alarms", {}, (found) => alarmTable(found, body.refresh, "No alarm has been raised."), 3);
  return card("Alarm history", instrument && note("Of the whole site"), body);
}

function auditLog(page, instrument) {
  const columns = [
    ["Time", (entry) => stamp(entry.at), "tight"],
    ["Who", (entry) => entry.actor, "tight"],
    ["Action", (entry) => h("code", entry.action), "tight"],
    ["On", (entry) => entry.target, "name"],
    ["Detail", (entry) => entry.detail, "wide"],
  ];
  const render = (entries) => table(columns, entries, { none: "Nothing has been changed yet." });
  return card(
    "Audit log",
    note("It can only be added to"),
    paged(page, "audit-log", { target: instrument, limit: 25 }, render, 5),
  );
}
