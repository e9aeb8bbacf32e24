// Reference spectra: the list, each one's plot and findings, and importing.
import { download, get, list, path, post, upload } from "../lib/api.js";
import { axis, chart, gasStyle, line, WAVENUMBER } from "../lib/charts.js";
import { h, toast } from "../lib/dom.js";
import { number, words } from "../lib/format.js";
import { button, dialog, field, filePicker, input, reasonField, select } from "../lib/forms.js";
import { card, facts, link, loaded, marks, note, status, table } from "../lib/parts.js";
import { go, href } from "../lib/router.js";
import { guarded, permitted } from "../lib/session.js";
import { stamp } from "../lib/time.js";
import { findingTable } from "./figures.js";

const FIGURES = {
  concentration_ppm: ["Concentration", "ppm"],
  path_m: ["Path", "m"],
  temperature_k: ["Temperature", "K"],
  pressure_kpa: ["Pressure", "kPa"],
  resolution_per_cm: ["Resolution", "cm⁻¹"],
};
const CHOICES = {
  unit: ["absorbance", "transmittance", "percent-transmittance", "absorbance-per-ppm-m", "cm2-per-molecule"],
  apodization: [
    "boxcar",
    "triangular",
    "happ-genzel",
    "norton-beer-weak",
    "norton-beer-medium",
    "norton-beer-strong",
    "blackman-harris",
    "blackman-harris-4",
  ],
};

export const referenceAddress = (id) => href("library", "references", { reference: id });
const open = (id) => go(referenceAddress(id));

export async function references(page) {
  const all = [];
  for (let cursor; cursor !== null;) {
    const answer = await get("references", { limit: 1000, cursor });
    all.push(...answer.items);
    cursor = answer.next_cursor;
  }
  const chosen = page.params.reference
    ? await get(path`references/${page.params.reference}`)
    : (all.find((one) => one.at || one.gas === "CF4") ?? all[0]);
  const columns = [
    ["Gas", (one) => link(referenceAddress(one.id), h("strong", one.gas))],
    ["Reference", (one) => [one.at && `${one.name} `, marks(one.modelled ? ["modelled"] : [])]],
    [
      "",
      (one) => [
        one.findings.some((finding) => finding.passed === false) && status("warn", "Findings"),
        one.preferred && status("good", "Preferred"),
      ],
      "num",
    ],
  ];
  const listing = card(
    "References",
    filePicker(page, "Import…", importAll),
    table(columns, all, { selected: (one) => one.id === chosen.id }),
  );
  return h(".split.top.list", listing, h(".column", detail(page, chosen), audit(page, chosen)));
}

function detail(page, reference) {
  const { id, gas, name } = reference;
  const figure = chart(page, `Cross-section of ${gas}`, {
    // The curve is thinned, so a zoom asks for that stretch again.
    relayout(change) {
      if (!("xaxis.range[0]" in change || "xaxis.autorange" in change)) return;
      stretch = {
        low_per_cm: change["xaxis.range[0]"] && Math.max(1, change["xaxis.range[0]"]),
        high_per_cm: change["xaxis.range[1]"],
      };
      plot.refresh();
    },
  });
  let stretch = {};
  const plot = loaded(page, async () => {
    const curve = await get(path`references/${id}/curve`, stretch);
    const y = curve.cm2_per_molecule.map((value) => value * 1e18);
    const layout = {
      height: 320,
      margin: { t: 8, r: 28, b: 44, l: 60 },
      xaxis: axis(WAVENUMBER),
      yaxis: axis("Cross-section (10⁻¹⁸ cm² per molecule)"),
    };
    return [
      await figure.draw([line(gas, curve.wavenumber_per_cm, y, gasStyle(gas))], layout),
      note(`At ${number(curve.temperature_k, "K")} and ${number(curve.pressure_kpa, "kPa", 4)}.`),
    ];
  });
  const stated = Object.entries(FIGURES).map(([key, [label, unit]]) => [
    label,
    reference[key] != null && number(reference[key], unit, 4),
  ]);
  const actions = reference.at && [
    button("Download", () => download(path`references/${id}/file`, {}, name)),
    guarded("admin", reference.preferred ? "Stop preferring…" : "Prefer…", () => prefer(reference)),
  ];
  return card(
    reference.at ? `${gas}: ${name}` : `${gas}, built in`,
    [marks(reference.modelled ? ["modelled"] : []), actions],
    plot,
    facts({
      ...Object.fromEntries(stated),
      Range:
        reference.range_per_cm &&
        `${number(reference.range_per_cm[0])} to ${number(reference.range_per_cm[1], "cm⁻¹")}`,
      Apodization: reference.apodization && words(reference.apodization),
      Uncertainty:
        reference.relative_uncertainty != null && `± ${number(100 * reference.relative_uncertainty, "%", 2)}`,
      CAS: reference.cas,
      Format: reference.format,
      Imported: reference.at && `${stamp(reference.at, "minute")} by ${reference.actor}`,
    }),
    reference.source && note(`Source: ${reference.source}`),
  );
}

function audit(page, { gas, findings }) {
  const body = loaded(page, async () => {
    const shared = await list("references/audit", { gas });
    const own = findings.filter((finding) => !shared.some(({ detail }) => detail.includes(finding.detail)));
    return findingTable(
      [...own, ...shared].map((finding) => ({ ...finding, gas: null })),
      "No findings.",
    );
  });
  return card("Audit findings", note(`Of this file, and of the preferred references of ${gas}`), body);
}

function prefer({ id, preferred, gas }) {
  const content = [
    h(
      "p",
      `Later drafts of a method ${preferred ? "will not take" : "will take"} this reference for ${gas}. No stored version changes.`,
    ),
    reasonField(),
  ];
  const submit = ({ reason }) =>
    post(path`references/${id}/preference`, { preferred: !preferred, reason }).then(() => open(id));
  return dialog(preferred ? "Stop preferring it" : "Prefer it", content, "Apply", submit);
}

async function importAll(files) {
  if (!(await permitted("admin"))) return;
  let last;
  try {
    for (const file of files) last = (await importOne(file)) ?? last;
  } finally {
    if (last) open(last.id);
    if (last?.preferred) toast("Imported. To use it, draft a version under Methods.");
    else if (last) toast("Stored, but not preferred, so no draft will use it. Its findings say why.", "bad");
  }
}

async function importOne(file) {
  const seen = await upload("references/inspect", file, { name: file.name });
  // Only what is typed is sent, so that the file's own header stays the source of the rest.
  const ask = (key) => ({
    required: seen.missing.includes(key),
    placeholder: seen[key] ?? (seen.missing.includes(key) ? "needed" : ""),
  });
  const fields = [
    field("Gas", input("gas", ask("gas"))),
    Object.entries(FIGURES).map(([key, [label, unit]]) =>
      field(`${label} (${unit})`, input(key, { type: "number", step: "any", ...ask(key) })),
    ),
    Object.entries(CHOICES).map(([key, names]) =>
      field(words(key), select(key, [["", seen[key] ?? "not stated"], ...names.map((name) => [name, name])])),
    ),
    field("Source", input("source", ask("source"))),
  ];
  const content = [
    h("p", `${file.name} (${seen.format}). Grey values are the file's own; what you type takes their place.`),
    seen.findings
      .filter((finding) => finding.passed === false)
      .map((finding) => note(status("warn", "Check"), " ", finding.detail)),
    h(".gallery", fields),
  ];
  return dialog("Import a reference", content, "Import", (stated) =>
    upload("references", file, { ...stated, name: file.name }),
  );
}
