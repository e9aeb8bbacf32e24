// An instrument's steady traits over time, and the characterizations that found them.
import { get, post } from "../lib/api.js";
import { axis, chart, COLOURS, line, MUTED } from "../lib/charts.js";
import { h, show } from "../lib/dom.js";
import { plusMinus, sentence, shortId } from "../lib/format.js";
import { dialog, field, select, timeInput } from "../lib/forms.js";
import { card, empty, link, loaded, marks, note, paged, state, table } from "../lib/parts.js";
import { go, href } from "../lib/router.js";
import { guarded } from "../lib/session.js";
import { choices, nameOf, site } from "../lib/site.js";
import { fromWall, wall, when } from "../lib/time.js";

const CHARTED_RUNS = 400; // over a year of daily runs
// Each trait's title, its unit, and the factor that gives a value that unit.
const TRAITS = {
  zero_offset: ["Zero offset: stray light and glow", "% of the light", 100],
  nonlinearity: ["Non-linearity", "% of the burst", 100],
  field_of_view_mrad: ["Field of view", "mrad", 1],
  modulation_loss: ["Loss of modulation", "%", 100],
  max_opd_cm: ["Greatest path difference", "cm", 1],
  stretch_ppm: ["Stretch of the axis", "ppm", 1],
};
const KEY =
  "Dots are what the scans showed, with bars of one standard deviation; a filled one differs from the method beyond doubt. Dashed: what the method stated at the time.";

export function traits(page, instrument = site.instruments[0]?.id) {
  const gallery = h(".gallery");
  const boxes = new Map();

  async function boxFor([name, points]) {
    const [title] = TRAITS[name];
    if (!boxes.has(name)) boxes.set(name, h("div", h("h3", title), chart(page, title)));
    await draw(boxes.get(name).lastChild, name, points);
    return boxes.get(name);
  }

  const charts = loaded(
    page,
    async () => {
      const { items } = await get("characterizations", { instrument, limit: CHARTED_RUNS });
      const points = items
        .flatMap((run) => run.traits.map((trait) => ({ ...trait, at: run.scanned_at })))
        .filter((point) => point.value != null)
        .sort((a, b) => Date.parse(a.at) - Date.parse(b.at));
      if (!points.length) return empty("Nothing has been learnt of this instrument yet.");
      const byTrait = Object.keys(TRAITS).map((name) => [name, points.filter((point) => point.name === name)]);
      show(gallery, await Promise.all(byTrait.filter(([, own]) => own.length).map(boxFor)));
      return [gallery, note(KEY)];
    },
    10,
  );
  const start = guarded("operate", "Characterize…", () => characterize(instrument));
  return [
    card(`Traits of ${nameOf("instruments", instrument)}`, start, charts),
    card("Characterizations", null, paged(page, "characterizations", { instrument, limit: 25 }, runTable, 3)),
  ];
}

function runTable(runs) {
  const draftLink = ({ method, draft_version: version }) =>
    version && link(href("library", "methods", { method, version }), h("code", shortId(version)));
  const columns = [
    ["Asked for", (run) => when(run.requested_at), "tight"],
    ["Outcome", (run) => [state(run.outcome), " ", marks(run.simulated ? ["simulated"] : [])], "tight"],
    ["Summary", (run) => sentence(run.summary), "wide"],
    ["Draft", draftLink],
    ["By", (run) => run.actor],
  ];
  return table(columns, runs, { none: "None has run yet. Start one, or wait for the schedule." });
}

function draw(figure, name, points) {
  const [, unit, factor] = TRAITS[name];
  const x = points.map((point) => wall(point.at));
  const of = (key) => points.map((point) => factor * point[key]);
  const label = ({ value, sigma, at_per_cm: at }) =>
    plusMinus(factor * value, factor * sigma, unit) + (at ? ` at ${at} cm⁻¹` : "");
  const found = {
    ...line("Found", x, of("value"), {}),
    mode: "markers",
    error_y: { array: of("sigma"), color: COLOURS[0], thickness: 1.2, width: 3 },
    marker: { size: 7, color: COLOURS[0], symbol: points.map((point) => (point.learnt ? "circle" : "circle-open")) },
    text: points.map(label),
    hovertemplate: "%{x}<br>%{text}<extra></extra>",
  };
  const stated = {
    ...line("Stated", x, of("stated"), {}, { hoverinfo: "skip" }),
    mode: "lines+markers", // a single run would have no line
    line: { color: MUTED, dash: "dash", width: 1, shape: "hvh" },
    marker: { symbol: "line-ew-open", size: 12, color: MUTED },
  };
  return figure.draw([stated, found], {
    height: 190,
    showlegend: false,
    margin: { t: 8, r: 24, b: 40, l: 56 },
    xaxis: axis("", {
      type: "date",
      nticks: 5,
      ...(points.length === 1 && { tickvals: x, tickformat: "%Y-%m-%d %H:%M" }),
    }),
    yaxis: axis(unit, { zeroline: false }),
  });
}

function characterize(chosen) {
  const content = [
    field("Instrument", select("instrument", choices("instruments"), chosen)),
    field(`Scans from (${site.timezone})`, timeInput("start"), "Empty: as for a scheduled run. After a repair, give its time."),
    note("It reads archived scans, and the instrument goes on measuring. What it learns becomes a draft."),
  ];
  return dialog("Characterize an instrument", content, "Start", async ({ instrument, start }) => {
    await post("characterizations", { instrument, start: start ? fromWall(start) : null });
    go(href("quality", "traits", { instrument }));
  });
}
