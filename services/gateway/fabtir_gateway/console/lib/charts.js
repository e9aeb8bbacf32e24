// Plotly, loaded when the first chart needs it, in the console's own look.
import { noAnswer } from "./api.js";
import { h } from "./dom.js";

// Okabe and Ito's colours, then Tol's: they stay apart under each common kind of colour-blindness.
export const COLOURS = [
  "#0072b2",
  "#e69f00",
  "#009e73",
  "#cc79a7",
  "#56b4e9",
  "#d55e00",
  "#332288",
  "#999933",
  "#882255",
  "#44aa99",
  "#a3afbc",
];
export const INK = "#16222f";
export const MUTED = "#5a6878";
export const ALERT = "#c2410c";
const GRID = "#e8ecf1";
const USUAL_GASES = [
  "CF4",
  "NF3",
  "SF6",
  "CHF3",
  "C2F6",
  "C3F8",
  "SiF4",
  "COF2",
  "HF",
  "N2O",
  "CO2",
  "CO",
  "WF6",
  "C2H4",
  "c-C4F8",
  "H2O",
];

/** A gas keeps its colour from page to page. Past the last colour, a dash or a hatching tells them apart. */
export function gasStyle(gas) {
  if (!USUAL_GASES.includes(gas)) USUAL_GASES.push(gas);
  return styleOf(USUAL_GASES.indexOf(gas));
}

export function styleOf(index) {
  const round = Math.floor(index / COLOURS.length) % 3;
  return {
    color: COLOURS[index % COLOURS.length],
    dash: ["solid", "dot", "dash"][round],
    shape: ["", ".", "x"][round],
  };
}

/** Plotly reads tags and %{templates} in its labels, so every name from the data goes through this. */
export const plain = (text) => String(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);

export const axis = (title, more) => ({
  title: { text: title, standoff: 8, font: { size: 12 } },
  gridcolor: GRID,
  linecolor: GRID,
  zerolinecolor: "#c5ced8",
  automargin: true,
  exponentformat: "power",
  ...more,
});

/** A strip's name, above its left corner. */
export const caption = (text, [, top]) => ({
  text,
  xref: "paper",
  yref: "paper",
  x: 0,
  y: top,
  xanchor: "left",
  yanchor: "bottom",
  showarrow: false,
  font: { size: 12, color: INK, weight: 600 },
});

export const line = (name, x, y, style, more) => ({
  type: "scatter",
  mode: "lines",
  name: plain(name),
  x,
  y,
  line: { width: 1.5, color: style.color, dash: style.dash },
  ...more,
});

export const WAVENUMBER = "Wavenumber (cm⁻¹)";

let library;

function plotly() {
  library ??= new Promise((resolve, reject) => {
    function onerror() {
      library = null;
      reject(noAnswer());
    }
    document.head.append(h("script", { src: "console/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  });
  return library;
}

const CONFIG = {
  displaylogo: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "toImage"]],
  doubleClick: "reset",
};

/** An element with `await draw(traces, layout)`, which returns it. `events` are Plotly's, by name. */
export function chart(page, label, events = {}) {
  const element = h(".chart", { role: "figure", "aria-label": label });
  const isDrawn = () => element.classList.contains("js-plotly-plot");
  const resizing = new ResizeObserver(() => isDrawn() && element.offsetWidth && window.Plotly.Plots.resize(element));
  resizing.observe(element);
  page.signal.addEventListener("abort", () => {
    resizing.disconnect();
    // Plotly may still have a resize on its timer.
    setTimeout(() => isDrawn() && window.Plotly.purge(element), 1000);
  });
  element.draw = async (traces, { height = 300, ...layout }) => {
    const Plotly = await plotly();
    if (page.signal.aborted) return element;
    const isNew = !isDrawn();
    element.style.height = `${height}px`;
    const look = {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: MUTED },
      margin: { t: 28, r: 12, b: 36, l: 56 },
      legend: { orientation: "h", x: 0, y: 1, yref: "container", yanchor: "top", traceorder: "normal" },
      hoverlabel: { bgcolor: "#fff", bordercolor: "#c5ced8", font: { color: INK }, namelength: -1 },
      modebar: { orientation: "v" },
      uirevision: "kept",
    };
    await Plotly.react(element, traces, { ...look, ...layout, height }, CONFIG);
    if (isNew) for (const [name, listener] of Object.entries(events)) element.on(`plotly_${name}`, listener);
    return element;
  };
  return element;
}
