// The parts that pages are made of.
import { get, isPassing, RETRY_S } from "./api.js";
import { h, show } from "./dom.js";
import { sentence, words } from "./format.js";

/** Each tone has a symbol of its own, so colour never has to tell them apart. */
export const status = (tone, text, title) => h(`span.status.${tone}`, { title }, text);

const TONES = {
  good: ["pass", "valid", "sampling", "done", "unchanged"],
  bad: ["fail", "invalid", "fault", "failed", "offline"],
  warn: ["suspect", "overdue", "inconclusive", "paused", "stopped", "too-few-scans", "drafted", "waiting"],
  busy: ["pending", "queued", "running", "starting", "purging", "background", "checking"],
};

export const state = (name, title) =>
  status(Object.keys(TONES).find((tone) => TONES[tone].includes(name)) ?? "idle", words(name), title);

export const passed = (value) => (value == null ? status("idle", "Note") : state(value ? "pass" : "fail"));

const MARKS = {
  modelled: "From reference spectra that were computed, not measured. Import measured ones for real work.",
  simulated: "From a simulated instrument, not from a real fab.",
  vendor: "The concentrations are the vendor software's own.",
  unabated: "Counted before abatement, because nothing measures this gas further downstream.",
  suspect: "Part of it comes from flagged scans, or from a period that a check puts in doubt.",
  reprocessed: "Part of it was analysed again with another method version.",
  saturated: "The gas was beyond the cell's range for part of this time; the true mass may be much greater.",
  corrected: "A correction bears on it; see Corrections.",
  scaled: "A correction has multiplied its concentrations.",
  calibrated: "A span calibration has been applied.",
};

export const marks = (names) =>
  names.length > 0 &&
  h(
    "span.marks",
    [...new Set(names)].map((name) => h("span.mark", { title: MARKS[name] }, words(name))),
  );

export const marksOf = (reading) => [
  ...(reading.origin === "measured" ? [] : [reading.origin]),
  ...(Object.values(reading.gases).some((gas) => gas.modelled) ? ["modelled"] : []),
];

export const loading = (text = "Loading…") => h("p.state.loading", text);
export const empty = (...text) => h("p.state", ...text);
export const failure = (error) => h("p.state.error", { role: "alert" }, sentence(error.message));
export const note = (...text) => h("p.note", ...text);
export const link = (address, ...text) => h("a", { href: address }, ...text);
export const withDetail = (main, detail) => [main, detail && h("small", detail)];

export const heading = (title, lead, ...tools) =>
  h("header.heading", h("div", h("h1", title), lead && h("p", lead)), h(".tools", ...tools));

export const card = (title, tools, ...content) =>
  h("section.card", { "aria-label": title }, h("header", h("h2", title), h(".tools", tools)), ...content);

export const tile = (label, value, ...detail) =>
  h("section.tile", { "aria-label": label }, h("h2", label), h("strong", value), h("p", ...detail));

export const facts = (pairs) =>
  h(
    "dl.facts",
    Object.entries(pairs).map(([name, value]) => value && h("div", h("dt", name), h("dd", value))),
  );

/** Links of which one is current: [[address, text, isCurrent]]. */
export const tabs = (label, items) =>
  h(
    "nav.tabs",
    { "aria-label": label },
    items.map(([href, text, current]) => h("a", { href, "aria-current": current && "true" }, text)),
  );

const MOST_NARROW_COLUMNS = 4;

/** Columns are [title, cell(row), class]. On a narrow screen, a table that would not fit shows each row as a block. */
export function table(columns, rows, { none = "Nothing to show.", foot, selected } = {}) {
  if (!rows.length) return empty(none);
  const line = (row) =>
    h(
      "tr",
      { class: selected?.(row) ? "selected" : null },
      columns.map(([title, cell, style]) => h("td", { class: style, "data-title": title }, cell(row))),
    );
  const titles = columns.map(([title, , style]) => h("th", { class: style, scope: "col" }, title));
  return h(
    ".scroll",
    h(
      columns.length > MOST_NARROW_COLUMNS || columns.some(([, , style]) => style === "wide")
        ? "table.stacks"
        : "table",
      h("thead", h("tr", titles)),
      h("tbody", rows.map(line)),
      foot && h("tfoot", line(foot)),
    ),
  );
}

/**
 * An element that shows what `load` returns, with the states for loading and for errors.
 * With `everyS`, a number or a function that gives one, it loads again until the page is left; `refresh()` does so at once.
 */
export function loaded(page, load, everyS) {
  const element = h(".body", loading());
  let content = [],
    turn = 0,
    timer;
  element.refresh = async () => {
    const mine = ++turn;
    clearTimeout(timer);
    if (page.signal.aborted) return;
    let problem;
    try {
      const answer = document.hidden && content.length ? null : await load();
      if (mine !== turn) return;
      if (answer) show(element, answer);
    } catch (error) {
      if (mine !== turn) return;
      if (error.status === undefined) console.error(error);
      problem = error;
      // The banner speaks for a gateway that is away, and what was known stays, greyed.
      show(element, (error.status !== 0 || !content.length) && failure(error), content);
    }
    if (!problem) content = [...element.childNodes];
    element.classList.toggle("stale", Boolean(problem));
    const againS = problem && isPassing(problem) ? RETRY_S : everyS instanceof Function ? everyS() : everyS;
    if (againS) timer = setTimeout(element.refresh, againS * 1000);
  };
  queueMicrotask(element.refresh);
  return element;
}

/** A long list, newest first, a page at a time. */
export function paged(page, route, params, render, everyS) {
  const cursors = [];
  function turn(text, move) {
    function onclick() {
      move();
      body.refresh();
    }
    return h("button", { type: "button", onclick }, text);
  }
  let next;
  const body = loaded(
    page,
    async () => {
      const answer = await get(route, { limit: 15, ...params, cursor: cursors.at(-1) });
      next = answer.next_cursor;
      const buttons = [
        cursors.length > 0 && turn("Newer", () => cursors.pop()),
        next && turn("Older", () => cursors.push(next)),
      ];
      return [render(answer.items), buttons.some(Boolean) && h("footer.tools", buttons)];
    },
    everyS,
  );
  return body;
}
