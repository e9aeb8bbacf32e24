// Analysing archived scans again with another method version.
import { get, list, path, post } from "../lib/api.js";
import { h, show } from "../lib/dom.js";
import { counted, percent, sentence, shortId } from "../lib/format.js";
import { button, checkbox, dialog, field, reasonField, select, timeInput } from "../lib/forms.js";
import { card, note, paged, state, table, withDetail } from "../lib/parts.js";
import { guarded } from "../lib/session.js";
import { choices, nameOf } from "../lib/site.js";
import { DAY, fromWall, now, shifted, stamp } from "../lib/time.js";

export function reprocessing(page) {
  const cancel = (job) =>
    ["queued", "running"].includes(job.state) &&
    h(
      ".tools",
      guarded("admin", "Cancel", () => post(path`reprocessings/${job.id}/cancel`).then(body.refresh), {
        "data-id": job.id,
      }),
    );
  const progress = (job) => [
    h("progress", { max: 1, value: job.progress, "aria-label": "Progress" }),
    ` ${percent(job.progress)}`,
  ];
  const outcome = (job) =>
    `${counted(job.revised, "reading")} revised (${job.revised_compact} from compact scans), ${job.unchanged} unchanged, ${job.failed} failed`;
  const columns = [
    ["Method", (job) => withDetail(`${job.method} ${shortId(job.version)}`, job.reason), "name"],
    [
      "Period",
      (job) =>
        withDetail(
          `${stamp(job.start, "minute")} to ${stamp(job.end, "minute")}`,
          job.point ? nameOf("points", job.point) : "All points",
        ),
      "tight",
    ],
    ["State", (job) => state(job.state)],
    ["Progress", progress, "tight"],
    ["Within reach", (job) => percent(job.reach?.time_share), "num"],
    ["On this version", (job) => percent(job.covered_share), "num"],
    ["Outcome", (job) => withDetail(outcome(job), job.notes.map(sentence).join(" ")), "wide"],
    ["", cancel],
  ];
  const none =
    "Nothing has been reprocessed. A job makes a new revision of each reading, and keeps the old one.";
  const body = paged(page, "reprocessings", {}, (jobs) => table(columns, jobs, { none }), 2);
  return card(
    "Jobs",
    guarded("admin", "Reprocess…", () => order(body.refresh), { style: ".primary" }),
    body,
  );
}

async function order(refresh) {
  const versions = (await list("methods")).flatMap(({ versions, active_version: active }) =>
    versions.toReversed().map((one) => ({
      ...one,
      label: `${one.method} ${shortId(one.version)}${one.version === active ? " (active)" : ""}${one.instrument ? ` for ${one.instrument}` : ""}`,
    })),
  );
  const chosen = ({ choice, point, start, end }) => {
    const { method, version, instrument } = versions[choice];
    return { method, instrument, version, point: point || null, start: fromWall(start), end: fromWall(end) };
  };
  const reach = h("div", { role: "status" });
  async function showReach() {
    const { notes } = await get("reprocessings/reach", chosen(Object.fromEntries(new FormData(reach.closest("form")))));
    show(
      reach,
      notes.map((text) => note(text)),
    );
  }
  const content = [
    field(
      "Method version",
      select(
        "choice",
        versions.map(({ label }, index) => [index, label]),
      ),
    ),
    field("Point", select("point", [["", "All that use this method"], ...choices("points")])),
    h(
      ".gallery",
      field("From", timeInput("start", shifted(now(), -DAY), { required: true })),
      field("To", timeInput("end", now(), { required: true })),
    ),
    reasonField(),
    checkbox("Even if the version has not passed validation", { name: "force" }),
    h(".tools", button("What could it change?", showReach)),
    reach,
  ];
  return dialog("Reprocess archived scans", content, "Start", async (form) => {
    await post("reprocessings", { ...chosen(form), reason: form.reason, force: Boolean(form.force) });
    refresh();
  });
}
