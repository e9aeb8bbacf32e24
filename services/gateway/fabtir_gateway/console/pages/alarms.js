// Alarms as a table, for the Fab page and for their history.
import { list, path, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { sentence, words } from "../lib/format.js";
import { dialog, field, input } from "../lib/forms.js";
import { link, status, table, withDetail } from "../lib/parts.js";
import { href } from "../lib/router.js";
import { guarded } from "../lib/session.js";
import { site } from "../lib/site.js";
import { when } from "../lib/time.js";

const TITLES = {
  dre: "Low DRE",
  unjudged: "Cannot be judged",
  background: "Gas in the background",
  check: "Quality check",
  silent: "Silent instrument",
  fault: "Instrument fault",
  lag: "Pipeline lag",
  outage: "Database outage",
  disk: "Low disk",
  undelivered: "Failing channel",
};

export const activeAlarms = () => list("alarms", { active: true, limit: 1000 });

export function alarmTable(alarms, refresh, none) {
  const columns = [
    [
      "State",
      (alarm) =>
        alarm.cleared_at
          ? status("idle", "Cleared")
          : status(alarm.severity === "critical" ? "bad" : "warn", words(alarm.severity)),
    ],
    ["Alarm", (alarm) => withDetail(titleLink(alarm), sentence(alarm.message)), "wide"],
    [
      "Raised",
      (alarm) => withDetail(when(alarm.raised_at), alarm.cleared_at && `cleared ${when(alarm.cleared_at)}`),
      "tight",
    ],
    [
      "Seen by",
      (alarm) => (alarm.acknowledged_by ? withDetail(alarm.acknowledged_by, alarm.note) : acknowledge(alarm, refresh)),
    ],
  ];
  return table(columns, alarms, { none });
}

function titleLink(alarm) {
  const title = h("strong", `${TITLES[alarm.kind] ?? words(alarm.kind)}${alarm.gas ? `: ${alarm.gas}` : ""}`);
  const point = site.points.find(
    ({ id, kind, abatement }) => id === alarm.subject || (kind === "outlet" && abatement === alarm.subject),
  );
  if (alarm.kind === "check") return link(href("quality", null, { instrument: alarm.subject }), title);
  if (alarm.kind === "poor_fit" && point) {
    return link(
      href("spectrum", point.id, { instrument: alarm.scan_id && alarm.instrument, scan: alarm.scan_id }),
      title,
    );
  }
  return point ? link(href("point", point.id), title) : title;
}

function acknowledge(alarm, refresh) {
  const content = () => [
    h("p", sentence(alarm.message)),
    field("Note (optional)", input("note", { maxlength: 1000 }), "The alarm stays active until its cause is gone."),
  ];
  const submit = (values) => post(path`alarms/${alarm.id}/acknowledge`, values).then(refresh);
  return guarded("operate", "Acknowledge", () => dialog("Acknowledge the alarm", content(), "Acknowledge", submit), {
    "data-id": alarm.id,
  });
}
