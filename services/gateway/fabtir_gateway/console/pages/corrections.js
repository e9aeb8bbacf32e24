// Mending the past. Nothing is stored until its effect has been shown.
import { path, post, upload } from "../lib/api.js";
import { h, show } from "../lib/dom.js";
import { mass, sentence } from "../lib/format.js";
import { dialog, field, input, reasonField, select, timeInput } from "../lib/forms.js";
import { card, heading, note, paged, status, table, withDetail } from "../lib/parts.js";
import { guarded } from "../lib/session.js";
import { choices, nameOf } from "../lib/site.js";
import { DAY, fromWall, now, shifted, stamp } from "../lib/time.js";

const KINDS = [
  ["flow", "Flow: give the one that there really was"],
  ["table", "Flow: from a table of measured flows"],
  ["scale", "Scale: for a wrong path or reference"],
  ["withdraw", "Withdraw readings that should never have come"],
  ["idle", "Idle: nothing ran, so gaps are zero"],
];
const UNITS = [
  ["slm", "slm, at 0 °C"],
  ["scfm", "scfm, at 68 °F"],
  ["actual_m3_per_h", "m³/h, as in the duct"],
];
const CONDITIONS = ["standard_temperature_k", "duct_temperature_k", "duct_pressure_kpa"];
const SAME = 1e-6; // a smaller share of a mass is no change

export default function corrections(page) {
  const actions = ({ id, kind, undone_by: undoneBy }) =>
    kind !== "undo" &&
    !undoneBy &&
    h(
      ".tools",
      guarded("operate", "Undo…", () => undo(id).then(body.refresh), { "data-id": id }),
      kind === "withdraw" && guarded("operate", "Take again…", () => retake(id)),
    );
  const columns = [
    ["No.", (one) => one.id, "num"],
    ["Correction", (one) => withDetail(sentence(one.summary), one.reason), "wide"],
    [
      "Period",
      (one) => withDetail(`${stamp(one.start, "minute")} to ${stamp(one.end, "minute")}`, nameOf("points", one.point)),
      "tight",
    ],
    ["Made", (one) => withDetail(stamp(one.made_at, "minute"), one.author), "tight"],
    ["State", (one) => (one.undone_by ? status("idle", `Undone by ${one.undone_by}`) : status("good", "In force"))],
    ["", actions],
  ];
  const none = "Nothing has been corrected.";
  const body = paged(page, "corrections", {}, (found) => table(columns, found, { none }), 30);
  const add = guarded("operate", "Correct…", () => correct().then(body.refresh), { style: ".primary" });
  return [
    heading("Corrections", "Each has an author and a reason, and can be undone. No reading is changed."),
    card("Made so far", add, body),
  ];
}

const figure = (name, attributes) => input(name, { type: "number", step: "any", min: 0, ...attributes });

function fieldsOf(kind) {
  if (kind === "scale")
    return h(
      ".gallery",
      field("Factor", figure("factor", { required: true }), "The true concentration over the present one."),
      field("Gas", input("gas", { placeholder: "Every gas" })),
    );
  if (kind !== "flow" && kind !== "table") return null;
  const file = input("table", { type: "file", accept: ".csv,.txt,.tsv", required: true });
  return h(
    ".gallery",
    kind === "table"
      ? field("Table", file, "Columns such as: time, flow (slm)")
      : [field("Flow", figure("figure", { required: true })), field("Unit", select("unit", UNITS))],
    field(
      "Basis",
      select("basis", [
        ["wet", "Wet"],
        ["dry", "Dry"],
      ]),
    ),
    field("Standard temperature (K)", figure("standard_temperature_k"), "If not the unit's usual one."),
    field("Duct temperature (K)", figure("duct_temperature_k"), "For m³/h."),
    field("Duct pressure (kPa)", figure("duct_pressure_kpa"), "For m³/h; absolute."),
  );
}

function send(form, dryRun) {
  const { kind, point, reason, basis } = form;
  const order = { point, start: fromWall(form.start), end: fromWall(form.end), reason, dry_run: dryRun };
  const conditions = Object.fromEntries(CONDITIONS.filter((name) => form[name]).map((name) => [name, +form[name]]));
  if (kind === "table") return upload("corrections/flow-table", form.table, { ...order, ...conditions, basis });
  if (kind === "flow") order.flow = { [form.unit]: +form.figure, ...conditions, basis };
  if (kind === "scale") Object.assign(order, { factor: +form.factor, gas: form.gas.trim() || null });
  return post("corrections", { ...order, kind });
}

function correct() {
  const own = h("div", fieldsOf("flow"));
  const content = [
    field(
      "Kind",
      select("kind", KINDS, "flow", (kind) => show(own, fieldsOf(kind))),
    ),
    field("Point", select("point", choices("points"))),
    h(
      ".gallery",
      field("From", timeInput("start", shifted(now(), -DAY), { required: true })),
      field("To", timeInput("end", now(), { required: true })),
    ),
    own,
    reasonField(),
  ];
  return afterItsEffect("Correct the past", content, "Make the correction", send);
}

const undo = (id) =>
  afterItsEffect(`Undo correction ${id}`, reasonField(), "Undo it", ({ reason }, dryRun) =>
    post(path`corrections/${id}/undo`, { reason, dry_run: dryRun }),
  );

const retake = (id) =>
  dialog(
    `Take the input of withdrawal ${id} again`,
    [note("Its files or rows are read again where they lie, with today's site file."), reasonField()],
    "Take it again",
    ({ reason }) => post(path`corrections/${id}/retake`, { reason }).then(() => "It is being read again."),
  );

/** A form, and over it the effect of what it asks for. To cancel that leads back to the form. */
const afterItsEffect = (title, content, action, submit) =>
  dialog(title, content, "Show the effect", async (form) => {
    const effect = await submit(form, true);
    const made = await dialog("The effect", described(effect), action, () => submit(form, false));
    if (!made) throw new Error("Nothing was changed.");
  });

function described({ correction, in_range: inRange, outside_range: outside, fab, notes }) {
  const point = nameOf("points", correction.point);
  return [
    h("p", `${sentence(correction.summary)}, from ${stamp(correction.start)} to ${stamp(correction.end)}.`),
    compared(`${point}, in this range`, inRange),
    compared(`${point}, at other times`, outside),
    compared("Leaving the fab, at any time", fab),
    notes.map((text) => note(text)),
  ];
}

function compared(title, change) {
  const changed = change.gases
    .map(({ gas, before, after }) => [gas, before.mass_kg, after.mass_kg])
    .filter(([, before, after]) => Math.abs(after - before) > SAME * Math.abs(before));
  const co2e = ["Fluorinated CO2e", change.fluorinated_co2e_before_kg, change.fluorinated_co2e_after_kg];
  const amount = (column) => (row) => mass(row[column], null, Math.max(Math.abs(row[1]), Math.abs(row[2])));
  const columns = [
    [title, ([name]) => name],
    ["Before", amount(1), "num"],
    ["After", amount(2), "num"],
  ];
  return table(columns, [co2e, ...changed]);
}
