// A point's chart: a strip for each gas, the tools' runs above them, and shading where the data does not count.
import { axis, caption, gasStyle, line, MUTED, plain } from "../lib/charts.js";
import { nameOf } from "../lib/site.js";
import { duration, shifted, wall } from "../lib/time.js";

const STRIP_PX = 136;
const RUN_ROW_PX = 26;
const GAP_PX = 28;
const MARGIN = { t: 30, r: 28, b: 40, l: 52 };

const SHADES = {
  purge: { name: "Purge", color: "#7b8794", shape: "" },
  check: { name: "Check", color: "#0072b2", shape: "." },
  suspect: { name: "Suspect", color: "#e69f00", shape: "/" },
  invalid: { name: "Invalid", color: "#d55e00", shape: "x" },
};

export function drawTimeline(figure, { series, gases, runs, start, end }) {
  const tools = [...new Set(runs.map((run) => run.tool))].sort();
  const stripPx = Math.max(STRIP_PX, 380 / gases.length);
  const heights = [...(tools.length ? [RUN_ROW_PX * tools.length + GAP_PX] : []), ...gases.map(() => stripPx)];
  const totalPx = heights.reduce((sum, height) => sum + height, 0);
  let belowPx = totalPx;
  const domains = heights.map((height) => [(belowPx -= height) / totalPx, (belowPx + height - GAP_PX) / totalPx]);

  const layout = {
    height: totalPx + MARGIN.t + MARGIN.b,
    margin: MARGIN,
    plot_bgcolor: "rgba(0,0,0,0)",
    hovermode: "x",
    uniformtext: { minsize: 9, mode: "hide" },
    showlegend: true,
    annotations: [...(tools.length ? ["Process runs"] : []), ...gases.map((gas) => `${plain(gas)} (ppm)`)].map(
      (text, index) => caption(text, domains[index]),
    ),
    uirevision: +start,
    xaxis: axis("", { type: "date", range: [wall(start), wall(end)], anchor: "free", position: 0 }),
    yaxis: { domain: [0, domains[0][1]], range: [0, 1], visible: false, fixedrange: true },
  };
  const traces = shading(series.periods);
  if (tools.length) {
    layout.yaxis2 = axis("", {
      domain: domains.shift(),
      range: [tools.length - 0.5, -0.5],
      showticklabels: false,
      showgrid: false,
      zeroline: false,
      fixedrange: true,
    });
    traces.push(runBars(runs, tools));
  }
  gases.forEach((gas, index) => {
    layout[`yaxis${index + 3}`] = axis("", { domain: domains[index], fixedrange: true, nticks: 4, tickformat: ",~r" });
    if (series.gases[gas]) traces.push(...strip(gas, series, `y${index + 3}`));
  });
  return figure.draw(traces, layout);
}

function shading(periods) {
  return [...Map.groupBy(periods, (period) => period.kind)].map(([kind, group]) => ({
    type: "scatter",
    mode: "none",
    name: SHADES[kind].name,
    x: group.flatMap(({ start, end }) => [wall(start), wall(start), wall(end), wall(end), null]),
    y: group.flatMap(() => [0, 1, 1, 0, null]),
    fill: "toself",
    fillcolor: `${SHADES[kind].color}24`,
    fillpattern: {
      shape: SHADES[kind].shape,
      fgcolor: SHADES[kind].color,
      bgcolor: `${SHADES[kind].color}18`,
      fgopacity: 0.4,
      size: 8,
      solidity: 0.15,
    },
    hoverinfo: "skip",
  }));
}

function runBars(runs, tools) {
  const lengthMs = (run) => Date.parse(run.end) - Date.parse(run.start);
  return {
    type: "bar",
    orientation: "h",
    showlegend: false,
    yaxis: "y2",
    y: runs.map((run) => tools.indexOf(run.tool)),
    base: runs.map((run) => wall(run.start)),
    x: runs.map(lengthMs),
    width: 0.85,
    text: runs.map((run) => plain(run.recipe)),
    textposition: "inside",
    insidetextanchor: "middle",
    textangle: 0,
    textfont: { size: 11, color: MUTED },
    marker: { color: "#d5dee8" },
    hovertext: runs.map((run) => plain(`${nameOf("tools", run.tool)}: ${run.id}, ${duration(lengthMs(run) / 1000)}`)),
    hoverinfo: "text",
  };
}

/** Stretches of steps with no hole in them. Scans may be longer than a step, so a hole is judged by its neighbours. */
function stretches(times, stepMs, periods) {
  const gap = (index) => times[index] - times[index - 1] || 0;
  const stops = periods.filter(({ kind }) => kind !== "suspect").map(({ start }) => Date.parse(start));
  const isHole = (index) =>
    gap(index) > 2.5 * stepMs &&
    (gap(index) > 2.5 * Math.max(gap(index - 1), gap(index + 1)) ||
      stops.some((stop) => times[index - 1] < stop && stop < times[index]));
  const found = [];
  times.forEach((_, index) => {
    if (!index || isHole(index)) found.push([]);
    found.at(-1).push(index);
  });
  return found;
}

function strip(gas, { gases, periods, step_s: stepS }, yaxis) {
  const values = gases[gas];
  const style = gasStyle(gas);
  const x = values.time.map((time) => wall(shifted(time, 500 * stepS)));
  const parts = stretches(values.time.map(Date.parse), 1000 * stepS, periods);
  const along = (value) => parts.flatMap((part) => [...part.map(value), null]);
  const around = (upper, lower) => parts.flatMap((part) => [...part.map(upper), ...part.toReversed().map(lower), null]);
  const sigma = (index) => Math.hypot(values.sigma_ppm[index], values.model_sigma_ppm[index]);
  const high = (index) => Math.max(values.max_ppm[index], values.mean_ppm[index] + 2 * sigma(index));
  const low = (index) => Math.min(values.min_ppm[index], values.mean_ppm[index] - 2 * sigma(index));
  const time = (index) => x[index];
  const band = {
    type: "scatter",
    mode: "none",
    x: around(time, time),
    y: around(high, low),
    fill: "toself",
    fillcolor: `${style.color}38`,
    hoverinfo: "skip",
  };
  const mean = line(
    gas,
    along(time),
    along((index) => values.mean_ppm[index]),
    style,
    {
      mode: x.length < 80 || parts.length > x.length / 3 ? "lines+markers" : "lines",
      marker: { size: 4, color: style.color },
      customdata: along(sigma),
      hovertemplate: `%{y:,.5~r}${values.sigma_ppm.includes(null) ? "" : " ± %{customdata:.2~r}"} ppm`,
    },
  );
  return [band, mean].map((trace) => ({ ...trace, yaxis, showlegend: false }));
}
