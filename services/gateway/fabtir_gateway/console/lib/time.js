// Every time on the screen is the site's, whatever the browser's own zone and clock.

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

let zone,
  leadMs = 0;
const offsets = new Map();

export function useSiteTime(site) {
  zone = new Intl.DateTimeFormat("en", { timeZone: site.timezone, timeZoneName: "longOffset" });
  leadMs = Date.parse(site.now) - Date.now();
  offsets.clear();
}

export const now = () => new Date(Date.now() + leadMs);
export const shifted = (time, ms) => new Date(+new Date(time) + ms);

function offsetMs(ms) {
  const slot = Math.floor(ms / (15 * MINUTE)); // clocks change only on a quarter of an hour
  if (!offsets.has(slot)) {
    const [, sign, hours = 0, minutes = 0] = zone.format(ms).match(/GMT(?:([+-])(\d+):(\d+))?/);
    offsets.set(slot, (sign === "-" ? -1 : 1) * (hours * HOUR + minutes * MINUTE));
  }
  return offsets.get(slot);
}

/** What the site's clocks read, as "2026-03-01T08:00:00.000". Charts and date inputs know no zones, and take this. */
export function wall(time) {
  const ms = +new Date(time);
  return new Date(ms + offsetMs(ms)).toISOString().slice(0, -1);
}

/** The inverse of `wall`. The end of the text may be left out. */
export function fromWall(text) {
  const whole = text.replace(" ", "T").slice(0, 23);
  const ms = Date.parse(`${whole}${"0000-01-01T00:00:00.000".slice(whole.length)}Z`);
  return new Date(ms - offsetMs(ms - offsetMs(ms)));
}

const LENGTHS = { year: 4, month: 7, day: 10, hour: 13, minute: 16, second: 19 };

export const startOf = (unit, time = now()) => fromWall(wall(time).slice(0, LENGTHS[unit]));

export function stamp(time, unit = "second") {
  if (!time) return "–";
  return wall(time)
    .slice(0, LENGTHS[unit === "hour" ? "minute" : unit])
    .replace("T", " ");
}

/** The date is left out if it is today's. */
export const when = (time) =>
  stamp(time, "day") === stamp(now(), "day") ? stamp(time).slice(11) : stamp(time, "minute");

export function duration(seconds) {
  const units = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ];
  const [unit, size] = units.find(([, size]) => seconds >= 1.5 * size) ?? ["s", 1];
  return `${+(seconds / size).toFixed(seconds < 10 * size ? 1 : 0)}\u00a0${unit}`;
}

export const ago = (time) =>
  time ? `${duration(Math.max(0, Math.round((now() - new Date(time)) / 1000)))} ago` : "never";

/** `start` and `end` from an address, or null unless both are times, in order. */
export function rangeIn(params) {
  const [start, end] = [new Date(params.start), new Date(params.end)];
  return start < end ? { start, end } : null;
}
