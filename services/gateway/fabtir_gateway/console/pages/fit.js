// The charts of one fit.
import { ALERT, axis, caption, gasStyle, INK, line, MUTED, WAVENUMBER } from "../lib/charts.js";
import { words } from "../lib/format.js";
import { isDetected } from "./gases.js";

const GAP_SHARE = 0.03;
const STRIPS = { Absorbance: [0.62, 0.96], "Each gas's share": [0.24, 0.56], Residual: [0, 0.18] };

/** The method's regions, as [first, past the last) indexes: the fit has no points between them. */
function regionsOf(x) {
  const step = Math.abs(x[1] - x[0]);
  const starts = x.flatMap((value, index) => (!index || Math.abs(value - x[index - 1]) > 20 * step ? [index] : []));
  return starts.map((start, index) => [start, starts[index + 1] ?? x.length]);
}

/** Measured and fitted absorbance, each gas's share of it, and the residual. Regions stand side by side. */
export function drawFit(figure, { curves, result }) {
  const { wavenumber_per_cm: x, measured, fitted } = curves;
  const gases = Object.keys(curves.gases).filter((gas) => result.gases[gas] && isDetected(result.gases[gas]));
  const rows = [
    ["Measured", measured, { color: INK }, "y"],
    ["Fit", fitted, { color: "#e69f00", dash: "dot" }, "y"],
    ...gases.map((gas) => [gas, curves.gases[gas], gasStyle(gas), "y2"]),
    [
      "Residual",
      measured.map((value, index) => value - fitted[index]),
      { color: result.flags.includes("residual") ? ALERT : MUTED },
      "y3",
    ],
  ];
  const regions = regionsOf(x);
  const layout = {
    height: 600,
    margin: { t: 36, r: 28, b: 52, l: 60 },
    hovermode: "x",
    yaxis: axis("", { domain: STRIPS.Absorbance, tickformat: "~r" }),
    yaxis2: axis("", { domain: STRIPS["Each gas's share"] }),
    yaxis3: axis("", { domain: STRIPS.Residual, nticks: 4, tickformat: "~r" }),
    annotations: [
      ...Object.entries(STRIPS).map(([text, domain]) => caption(text, domain)),
      { text: WAVENUMBER, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0, yanchor: "top", yshift: -28 },
    ],
  };
  if (!gases.length)
    layout.annotations.push({ ...caption("No gas is above its detection limit", [0, 0.38]), font: { color: MUTED } });
  const gap = Math.min(GAP_SHARE, 0.2 / regions.length);
  const edge = (index, region) => (index / x.length) * (1 - gap * (regions.length - 1)) + gap * region;
  const traces = regions.flatMap(([from, to], region) => {
    const suffix = region ? region + 1 : "";
    const domain = [edge(from, region), Math.min(1, edge(to, region))];
    layout[`xaxis${suffix}`] = axis("", {
      domain,
      anchor: "y3",
      tickangle: 0,
      nticks: Math.max(2, Math.round(((domain[1] - domain[0]) * Math.min(innerWidth, 1000)) / 90)),
      tickformat: "~f",
      range: [x[from], x[to - 1]],
    });
    return rows.map(([name, y, style, yaxis]) =>
      line(name, x.slice(from, to), y.slice(from, to), style, {
        xaxis: `x${suffix}`,
        yaxis,
        legendgroup: name,
        showlegend: !region,
        hovertemplate: "%{y:.3~r}",
      }),
    );
  });
  return figure.draw(traces, layout);
}

export function drawSignal(figure, { content, x, y }) {
  const isRaw = content === "interferogram";
  const layout = {
    height: 220,
    margin: { t: 8, r: 28, b: 44, l: 68 },
    xaxis: axis(isRaw ? "Sample number" : WAVENUMBER, { tickformat: ",~f" }),
    yaxis: axis(isRaw ? "Signal (detector units)" : words(content)),
  };
  return figure.draw([line(words(content), x, y, { color: "#0072b2" })], layout);
}
