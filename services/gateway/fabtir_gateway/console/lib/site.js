// What changes only with the site file, loaded once.
import { get, list } from "./api.js";
import { useSiteTime } from "./time.js";

export const site = { points: [], instruments: [] };

export async function loadSite() {
  const [info, points, instruments] = await Promise.all([get("site"), list("points"), list("instruments")]);
  useSiteTime(info);
  // In the site file's order, and those that have left it last.
  const order = instruments.flatMap((one) => one.points);
  points.sort((a, b) => (order.indexOf(a.id) + 1 || order.length + 1) - (order.indexOf(b.id) + 1 || order.length + 1));
  Object.assign(site, info, { points, instruments });
}

/** nameOf("tools", id). What has left the site file goes by its id. */
export const nameOf = (kind, id) => site[kind].find((item) => item.id === id)?.name ?? id;

/** For a select. */
export const choices = (kind) => site[kind].map((item) => [item.id, item.name]);

/** With no id, the first. */
export function pointOf(id) {
  const point = id ? site.points.find((point) => point.id === id) : site.points[0];
  if (!point)
    throw new Error(id ? `This site has no point “${id}”.` : "This site has no points yet. Add them to its site file.");
  return point;
}
