// One point: its live concentrations, and their course from seconds to a year.
import { download, get, list, path } from "../lib/api.js";
import { chart } from "../lib/charts.js";
import { h, show } from "../lib/dom.js";
import { mass, number, words } from "../lib/format.js";
import { button, checkbox, select } from "../lib/forms.js";
import { follow } from "../lib/live.js";
import { card, empty, heading, link, loaded, marks, marksOf, note, state, table, tabs } from "../lib/parts.js";
import { go, here, href, remember } from "../lib/router.js";
import { choices, nameOf, pointOf, site } from "../lib/site.js";
import { DAY, duration, fromWall, HOUR, MINUTE, now, rangeIn, shifted, stamp, when } from "../lib/time.js";
import { concentration, flagsOf, isDetected, swatch, UNCERTAINTY } from "./gases.js";
import { drawTimeline } from "./timeline.js";

const SPANS = new Map(
  Object.entries({
    "1min": MINUTE,
    "10min": 10 * MINUTE,
    "1h": HOUR,
    "1d": DAY,
    "7d": 7 * DAY,
    "30d": 30 * DAY,
    "1y": 365 * DAY,
  }),
);
const RUNS_WITHIN = 3 * HOUR;
const MOST_TOOLS = 8;
const USUAL_STRIPS = 4;
const AIR = ["H2O", "CO2"];

export default async function point(page) {
  const place = pointOf(page.id);
  const { latest } = await get(path`points/${place.id}`);
  const view = {
    span: SPANS.has(page.params.span) ? page.params.span : usualSpan(latest),
    fixed: rangeIn(page.params),
    gases: page.params.gas?.split(","),
  };
  view.range = () => view.fixed ?? { start: shifted(now(), -SPANS.get(view.span)), end: now() };

  const values = h(".body", empty("No reading has come from this point yet."));
  const shownMarks = h("span");
  const spans = h("div");
  let reading;
  const showSpans = () =>
    show(
      spans,
      tabs(
        "Range",
        [...SPANS.keys()].map((span) => [
          here({ span, start: null, end: null }),
          span.replace(/\d+/, "$& "),
          !view.fixed && span === view.span,
        ]),
      ),
    );
  const showReading = () => reading && show(values, readingTable(reading, view.gases ?? [], toggle));
  const course = courseOf(page, place, view, () => {
    showSpans();
    showReading();
  });

  function toggle(gas, isOn) {
    view.gases = [...(view.gases ?? []).filter((other) => other !== gas), ...(isOn ? [gas] : [])];
    remember({ gas: view.gases.join(",") });
    course.refresh();
  }

  const badge = follow(page, place.id, (fresh) => {
    if (fresh.purpose !== "sample") return;
    reading = fresh;
    show(shownMarks, marks(marksOf(reading)));
    showReading();
  });

  const picker = select("point", choices("points"), place.id, (id) =>
    go(href("point", id, { span: page.params.span })),
  );
  picker.ariaLabel = "Point";
  const csv = button("CSV", () => download("readings.csv", { point: place.id, ...view.range() }, `${place.id}.csv`), {
    title: "Download the readings in this range",
  });
  const about = `${words(place.kind)} point${place.instrument ? `, measured by ${nameOf("instruments", place.instrument)}` : ""}`;
  showSpans();
  return [
    heading(place.name, about, shownMarks, picker),
    h(
      ".split.top",
      card("Concentrations", [spans, steering(view, course.zoom), csv], course),
      card("Latest reading", [link(href("spectrum", place.id), "Spectrum"), badge], values),
    ),
  ];
}

/** Zooming and panning without a mouse. */
function steering(view, zoom) {
  const move = (symbol, label, from, to) => {
    const action = () => {
      const { start, end } = view.range();
      const lengthMs = end - start;
      if ((to - from) * lengthMs >= 1000)
        zoom({ start: shifted(start, from * lengthMs), end: shifted(start, to * lengthMs) });
    };
    return button(symbol, action, { "aria-label": label, title: label });
  };
  return h(
    ".joined",
    move("‹", "Earlier", -0.5, 0.5),
    move("−", "Zoom out", -0.5, 1.5),
    move("+", "Zoom in", 0.25, 0.75),
    move("›", "Later", 0.5, 1.5),
  );
}

/** The shortest of the usual spans that holds the latest reading and several scans before it. */
function usualSpan(latest) {
  const neededMs = latest
    ? now() - Date.parse(latest.end) + 10 * (Date.parse(latest.end) - Date.parse(latest.start))
    : 0;
  return [...SPANS.keys()].slice(1).find((span) => SPANS.get(span) > neededMs) ?? "1y";
}

function courseOf(page, place, view, onChange) {
  let isDragging = false;
  const figure = chart(page, `Concentrations at ${place.name}`, {
    relayout(change) {
      if (change["xaxis.range[0]"])
        zoom({ start: fromWall(change["xaxis.range[0]"]), end: fromWall(change["xaxis.range[1]"]) });
    },
    doubleclick: () => zoom(null),
    click: ({ points: [hit] }) => hit.data.type !== "bar" && go(href("spectrum", place.id, { at: fromWall(hit.x) })),
  });
  figure.addEventListener("pointerdown", () => (isDragging = true));
  addEventListener("pointerup", () => (isDragging = false), { signal: page.signal });

  function zoom(range) {
    view.fixed = range;
    remember(range ?? { start: null, end: null });
    body.refresh();
  }

  function everyS() {
    const { start, end } = view.range();
    return view.fixed ? 15 : Math.min(60, Math.max(2, (end - start) / 300_000));
  }

  const body = loaded(
    page,
    async () => {
      const { fixed } = view;
      const range = view.range();
      const [series, runs] = await Promise.all([
        get("series", { point: place.id, ...range, max_steps: 600, gas: view.gases }),
        runsAt(place, range),
      ]);
      if (isDragging || fixed !== view.fixed) return null;
      if (!view.gases && Object.keys(series.gases).length) view.gases = strongest(series.gases);
      onChange();
      if (view.gases?.length === 0) return empty("Tick a gas to chart it.");
      if (!Object.keys(series.gases).length && !series.periods.length)
        return empty(`No readings from ${stamp(range.start)} to ${stamp(range.end)}.`);
      const hint = `Each step is ${duration(series.step_s)}; its band spans the least to the greatest reading, and at least ± 2 standard deviations of noise. Drag to zoom. Click for the nearest spectrum.`;
      const doubted = series.periods.filter((period) => period.reason).slice(-5);
      return [
        await drawTimeline(figure, { series, runs, gases: view.gases ?? ["–"], ...range }),
        note(
          hint,
          range.end - range.start > RUNS_WITHIN && ` Runs show in ranges of up to ${duration(RUNS_WITHIN / 1000)}.`,
        ),
        doubted.map(({ kind, start, reason }) => note(state(kind), ` from ${when(start)}: ${reason}`)),
      ];
    },
    everyS,
  );
  return Object.assign(body, { zoom });
}

/** Those that stand highest above their noise. */
function strongest(gases) {
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const peak = (gas) => (AIR.includes(gas) ? 0 : sum(gases[gas].mean_ppm) / (sum(gases[gas].sigma_ppm) || 1));
  return Object.keys(gases)
    .sort((a, b) => peak(b) - peak(a))
    .slice(0, USUAL_STRIPS);
}

async function runsAt(place, { start, end }) {
  const stackOf = (tool) => tool.stack ?? site.abatements.find((unit) => unit.id === tool.abatement)?.stack;
  const feeds = (tool) =>
    place.tool
      ? tool.id === place.tool
      : place.kind === "stack"
        ? stackOf(tool) === place.stack
        : tool.abatement === place.abatement;
  const tool = site.tools.filter(feeds).map(({ id }) => id);
  if (!tool.length || tool.length > MOST_TOOLS || end - start > RUNS_WITHIN) return [];
  // Runs are listed by their start, and one may have begun before the range.
  const runs = await list("runs", { tool, start: shifted(start, -HOUR / 2), end, limit: 1000 });
  return runs.filter((run) => Date.parse(run.end) > start);
}

function readingTable(reading, charted, toggle) {
  const rank = ([name]) => (charted.includes(name) ? charted.indexOf(name) : charted.length);
  const columns = [
    [
      "Gas",
      ([name]) =>
        checkbox(h("span", swatch(name), name), {
          checked: charted.includes(name),
          onchange: (event) => toggle(name, event.target.checked),
        }),
      "tight",
    ],
    ["Concentration", ([, gas]) => concentration(gas), "num"],
    [
      "Mass rate",
      ([, gas]) => h(isDetected(gas) ? "span" : "span.quiet", gas.kg_per_h == null ? "–" : `${mass(gas.kg_per_h)}/h`),
      "num",
    ],
  ];
  const flow = reading.flow && ` · ${number(reading.flow.slm, "slm")}`;
  return [
    h(
      ".tools",
      state(reading.validity, reading.validity_reason),
      flagsOf(reading),
      h("span.quiet", h("time", when(reading.end)), flow, ` · ${reading.basis}`),
    ),
    table(
      columns,
      Object.entries(reading.gases).sort((a, b) => rank(a) - rank(b)),
    ),
    note(UNCERTAINTY),
  ];
}
