// Control charts: each figure of a check over time, to show drift before the check fails.
import { list } from "../lib/api.js";
import { ALERT, axis, chart, COLOURS, INK, line, MUTED, plain } from "../lib/charts.js";
import { h, show } from "../lib/dom.js";
import { card, empty, loaded, note, status, tabs } from "../lib/parts.js";
import { go, here, href } from "../lib/router.js";
import { nameOf, site } from "../lib/site.js";
import { stamp, wall } from "../lib/time.js";
import { checkName, CHECKS, figureName } from "./figures.js";

const KEY =
  "Dots are checks, and crosses failed ones. Dashed: the tolerance. Once there is a baseline, solid: the weighted mean, and dotted: its control limits.";

export function controlCharts(page, instrument = site.instruments[0]?.id) {
  const kind = Object.hasOwn(CHECKS, page.params.kind) ? page.params.kind : "cts";
  const gallery = h(".gallery");
  const boxes = new Map();

  async function boxFor(data) {
    const title = `${figureName(data.figure, data.gas)}${data.series === kind ? "" : ` · ${checkName(data.series)[1]}`}`;
    if (!boxes.has(title)) {
      const click = ({ points: [hit] }) =>
        hit.customdata && go(href("quality", "checks", { instrument, check: hit.customdata }));
      boxes.set(title, h("div", h("h3"), chart(page, title, { click })));
    }
    const [caption, figure] = boxes.get(title).children;
    const warning = data.limit_expected_at
      ? `Drifting: fails about ${stamp(data.limit_expected_at, "minute")}`
      : "Drifting";
    show(caption, title, " ", data.drifting && status("warn", warning));
    await draw(figure, data);
    return boxes.get(title);
  }

  const body = loaded(
    page,
    async () => {
      const charts = await list("control-charts", { instrument, kind });
      if (!charts.length) return empty("This instrument has had no such check yet.");
      show(gallery, await Promise.all(charts.map(boxFor)));
      return [gallery, note(KEY)];
    },
    20,
  );
  const kinds = tabs(
    "Check",
    Object.entries(CHECKS).map(([id, title]) => [here({ kind: id }), title, id === kind]),
  );
  return card(`Control charts of ${nameOf("instruments", instrument)}`, kinds, body);
}

function draw(figure, { points, unit, control_low: controlLow, control_high: controlHigh }) {
  const x = points.map((point) => wall(point.at));
  const of = (key) => points.map((point) => point[key]);
  const level = (y, color, dash) =>
    y != null && { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color, dash, width: 1 } };
  const { low, high } = points.at(-1);
  const values = {
    ...line("Check", x, of("value"), {}),
    mode: "markers",
    customdata: of("check_id"),
    marker: {
      size: 7,
      color: of("passed").map((ok) => (ok === false ? ALERT : COLOURS[0])),
      symbol: of("passed").map((ok) => (ok === false ? "x" : "circle")),
    },
    hovertemplate: `%{x}<br>%{y:.5~r} ${plain(unit)}<extra></extra>`,
  };
  const shown = [...of("value"), low, high, controlLow, controlHigh].filter((value) => value != null);
  const [least, most] = [Math.min(...shown), Math.max(...shown)];
  const room = 0.12 * (most - least || Math.abs(most) || 1);
  return figure.draw([values, line("Weighted mean", x, of("average"), { color: INK }, { hoverinfo: "skip" })], {
    height: 190,
    showlegend: false,
    margin: { t: 8, r: 24, b: 40, l: 56 },
    xaxis: axis("", {
      type: "date",
      nticks: 4,
      ...(points.length === 1 && { tickvals: x, tickformat: "%Y-%m-%d %H:%M" }),
    }),
    yaxis: axis(plain(unit || "ratio"), { range: [least - room, most + room], zeroline: false }),
    shapes: [
      level(low, ALERT, "dash"),
      level(high, ALERT, "dash"),
      level(controlLow, MUTED, "dot"),
      level(controlHigh, MUTED, "dot"),
    ].filter(Boolean),
  });
}
