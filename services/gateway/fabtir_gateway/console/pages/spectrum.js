// One scan in full: the live one, an archived one, or a file's.
import { download, get, list, path, upload } from "../lib/api.js";
import { chart } from "../lib/charts.js";
import { h, show } from "../lib/dom.js";
import { counted, number, percent, shortId, words } from "../lib/format.js";
import { button, dialog, field, filePicker, input, select } from "../lib/forms.js";
import {
  card,
  empty,
  facts,
  heading,
  link,
  loaded,
  loading,
  marks,
  marksOf,
  note,
  paged,
  status,
  table,
  tabs,
} from "../lib/parts.js";
import { go, href } from "../lib/router.js";
import { choices, pointOf, site } from "../lib/site.js";
import { stamp, when } from "../lib/time.js";
import { drawFit, drawSignal } from "./fit.js";
import { concentration, flagsOf, isDetected, swatch, UNCERTAINTY } from "./gases.js";

const SIGNAL_POINTS = 4000;
const LIVE_EVERY_S = 3;
const LIKELY = 0.5;
const QUANTITIES = ["absorbance", "transmittance", "percent-transmittance", "single-beam", "interferogram"];

let opened; // the file that was last dropped: {name, fit(params)}

export default async function spectrum(page) {
  const place = pointOf(page.id);
  const scan = await scanIn(page.params, place);
  const file = page.params.file && opened;
  const route = scan ? path`scans/${scan.instrument}/${scan.scan_id}/fit` : path`points/${place.id}/fit`;
  const fit = file ? file.fit : (params) => get(route, params);

  const figures = {
    fit: chart(page, "Absorbance, fit, each gas's share and the residual"),
    signal: chart(page, "The scan as it was recorded"),
  };
  const [result, signal, shownMarks] = [h(".body"), h(".body"), h("span")];
  const main = loaded(
    page,
    async () => {
      const answer = await fit({ signal_points: SIGNAL_POINTS });
      show(shownMarks, marks(marksOf(answer.result)));
      show(result, resultOf(answer, file));
      show(
        signal,
        answer.signal ? await drawSignal(figures.signal, answer.signal) : empty("The scan holds no signal."),
      );
      return answer.curves ? drawFit(figures.fit, answer) : empty("This scan has no fit.");
    },
    scan || file ? 0 : LIVE_EVERY_S,
  );

  const picker = select("point", choices("points"), place.id, (id) => go(href("spectrum", id)));
  picker.ariaLabel = "Point";
  const save =
    scan &&
    button("JCAMP-DX", () => download(path`scans/${scan.instrument}/${scan.scan_id}/file`, {}, `${scan.scan_id}.jdx`));
  const about = file
    ? `${file.name}. Nothing is stored.`
    : `${place.name}: ${scan ? "an archived scan" : "following the live scan"}`;
  const mode = scan || file ? link(href("spectrum", place.id), "Follow the live scan") : status("busy", "Following");
  return [
    heading(
      "Spectrum",
      about,
      shownMarks,
      picker,
      filePicker(page, "Analyse a file…", (files) => analyse(files, place)),
    ),
    h(
      ".split.top",
      h(
        ".column",
        card("Absorbance and fit", mode, main),
        card("Interferogram", save, signal),
        h(".last", card("Archived readings", null, archive(page, place, scan))),
      ),
      h(".column", searchCard(fit), card("Result", null, result)),
    ),
  ];
}

/** The scan that the address names, or the kept one nearest to the time that it names. */
async function scanIn({ instrument, scan, at }, place) {
  if (scan) return { instrument: instrument ?? place.instrument, scan_id: scan };
  if (!at) return null;
  const first = (params) => list("readings", { point: place.id, limit: 1, ...params });
  const distance = (reading) => Math.abs(Date.parse(reading.start) - Date.parse(at));
  const nearestOf = async (filter) =>
    (await Promise.all([first({ ...filter, start: at }), first({ ...filter, end: at, order: "desc" })]))
      .flat()
      .sort((a, b) => distance(a) - distance(b))[0];
  const any = await nearestOf({});
  if (any && (await get(path`scans/${any.instrument}/${any.scan_id}`)).compact) return any;
  const nearest = await nearestOf({ archived: true });
  if (!nearest) throw new Error(`No reading of ${place.name} has been archived yet.`);
  return nearest;
}

function resultOf({ result, format, scans, compact }, isFile) {
  const { cell, diagnostics } = result;
  const gases = Object.entries(result.gases).sort(([, a], [, b]) => isDetected(b) - isDetected(a));
  return [
    h(
      ".tools",
      result.flags.length ? [flagsOf(result), "What is flagged is in doubt."] : status("good", "No flags"),
    ),
    facts({
      Scan: isFile ? `${format}, ${counted(scans, "scan")}` : `${stamp(result.start)}, ${result.purpose}`,
      "Kept as": compact && "Compact form; fits to within its noise",
      Method: `${result.method} ${shortId(result.method_version)}, ${result.engine}`,
      Residual: `${number(result.residual_ratio, "× noise")}`,
      Cell: [number(cell.path_m, "m", 2), number(cell.temperature_k, "K"), number(cell.pressure_kpa, "kPa", 4)].join(
        ", ",
      ),
      "Axis stretch": diagnostics.stretch_ppm != null && number(diagnostics.stretch_ppm, "ppm", 2),
      Basis: result.basis,
    }),
    table(
      [
        ["Gas", ([name]) => [swatch(name), name], "tight"],
        ["Concentration", ([, gas]) => concentration(gas), "num"],
      ],
      gases,
    ),
    note(UNCERTAINTY, " No span calibration is applied here."),
  ];
}

function searchCard(fit) {
  const body = h(".body", note("Ranks the library's gases by how well they would explain the residual."));
  const columns = [
    [
      "Gas",
      (one) => [
        h(one.probability >= LIKELY ? "strong" : "span", one.gas),
        " ",
        marks(one.modelled ? ["modelled"] : []),
      ],
    ],
    ["Probability", (one) => percent(one.probability), "num"],
    ["Fit", (one) => percent(one.fit), "num"],
    ["About", (one) => number(one.ppm, "ppm"), "num"],
  ];
  async function search() {
    show(body, loading("Searching. The first search takes longer."));
    const { candidates, result } = await fit({ identify: true }).finally(() => show(body));
    const none = result.flags.includes("residual")
      ? "No gas in the library explains the residual."
      : "The residual is only noise, so there is nothing to identify.";
    show(body, table(columns, candidates.slice(0, 5), { none }));
  }
  return card("Unknown gases", button("Search the library", search, { style: ".primary" }), body);
}

function archive(page, place, scan) {
  const address = (reading) => href("spectrum", place.id, { instrument: reading.instrument, scan: reading.scan_id });
  const leading = (reading) =>
    Object.entries(reading.gases)
      .filter(([, gas]) => isDetected(gas))
      .sort(([, a], [, b]) => b.ppm - a.ppm)
      .slice(0, 3);
  const columns = [
    ["Time", (reading) => link(address(reading), when(reading.start)), "tight"],
    ["Purpose", (reading) => words(reading.purpose)],
    [
      "Main gases",
      (reading) =>
        leading(reading)
          .map(([name, gas]) => `${name} ${number(gas.ppm, "ppm")}`)
          .join(" · ") || "Nothing detected",
      "wide",
    ],
    ["Flags", flagsOf],
  ];
  const filters = {
    Samples: { point: place.id },
    Flagged: { point: place.id, flag: "residual" },
    "With checks": { instrument: place.instrument, purpose: "all" },
  };
  const chosen = Object.hasOwn(filters, page.params.list) ? page.params.list : "Samples";
  const options = {
    none: "None has been archived. Flagged scans, checks and a share of the rest are.",
    selected: (reading) => reading.scan_id === scan?.scan_id,
  };
  return [
    tabs(
      "Which readings",
      Object.keys(filters).map((name) => [
        href("spectrum", place.id, { ...page.params, list: name }),
        name,
        name === chosen,
      ]),
    ),
    paged(
      page,
      "readings",
      { ...filters[chosen], archived: true, order: "desc", limit: 8 },
      (readings) => table(columns, readings, options),
      20,
    ),
  ];
}

async function analyse(files, place) {
  if (files.length > 2) throw new Error("Give one file, or one file and its background.");
  const isBackground = (file) => /back|bkg|bg|ref/i.test(file.name);
  const names = files
    .sort((a, b) => isBackground(a) - isBackground(b))
    .map((file, index) => [String(index), file.name]);
  const method = site.instruments.find((one) => one.id === place.instrument)?.method;
  const figure = (label, name) =>
    field(label, input(name, { type: "number", step: "any", min: 0, placeholder: "the file's, or the method's" }));
  const fields = h(
    ".gallery",
    field(
      "Sample",
      select("sample", names),
      files.length > 1 ? "The other file is its background." : "Drop two files to give a background.",
    ),
    field(
      "Method",
      select(
        "method",
        site.methods.map((id) => [id, id]),
        method,
      ),
    ),
    figure("Path (m)", "path_m"),
    figure("Temperature (K)", "temperature_k"),
    figure("Pressure (kPa)", "pressure_kpa"),
    field("Scan in the file", input("position", { type: "number", min: 1, value: 1 })),
    field(
      "Its values are",
      select("quantity", [["", "as the file says"], ...QUANTITIES.map((name) => [name, words(name)])]),
    ),
  );
  await dialog("Analyse a file", fields, "Analyse", async ({ sample, position, ...stated }) => {
    const [file, background] = sample === "0" ? files : files.toReversed();
    const body = new Blob(background ? [file, background] : [file]);
    const fit = (params) =>
      upload("analyses", body, {
        ...stated,
        ...params,
        index: (position || 1) - 1,
        name: file.name,
        background_bytes: background?.size,
      });
    await fit({}); // so that a refusal shows here, beside the fields that can mend it
    opened = { name: file.name, fit };
    go(href("spectrum", place.id, { file: Date.now() }));
  });
}
