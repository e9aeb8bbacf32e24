// One reading's concentrations, for the Point and Spectrum pages.
import { gasStyle } from "../lib/charts.js";
import { h } from "../lib/dom.js";
import { number, plusMinus, words } from "../lib/format.js";
import { status, withDetail } from "../lib/parts.js";

export const isDetected = (gas) => gas.ppm > (gas.detection_limit_ppm ?? 0);
export const swatch = (gas) => h("span.swatch", { style: `background: ${gasStyle(gas).color}` });
export const flagsOf = (reading) => reading.flags.map((flag) => status("warn", withGases(flag, reading)));

/** A flag in words, with the gases that have it unless it holds for them all. */
function withGases(flag, { gases, scan_flags: scanFlags }) {
  const names = Object.keys(gases).filter((name) => gases[name].flags.includes(flag));
  const isShared = scanFlags?.includes(flag) || !names.length || names.length === Object.keys(gases).length;
  return isShared ? words(flag) : `${words(flag)}: ${names.join(", ")}`;
}

export const UNCERTAINTY =
  "± is one standard deviation from noise and from what the fit could not pin down. " +
  "The scale's error, from the reference and the path, comes on top.";

export function concentration(gas) {
  const isTrace = (gas.detection_limit_ppm ?? 1) < 0.005 && Math.abs(gas.ppm) < 1;
  const [unit, perPpm] = isTrace ? ["ppb", 1000] : ["ppm", 1];
  const sigma = Math.hypot(gas.sigma_ppm ?? 0, gas.model_sigma_ppm ?? 0);
  const value = plusMinus(gas.ppm * perPpm, sigma * perPpm, unit);
  if (gas.flags.length) return withDetail(value, status("warn", gas.flags.map(words).join(", ")));
  if (gas.detection_limit_ppm == null) return withDetail(value, "no stated uncertainty");
  if (!isDetected(gas))
    return h(
      "span.quiet",
      withDetail(value, `below the limit of ${number(gas.detection_limit_ppm * perPpm, unit, 2)}`),
    );
  const scale = Math.hypot(gas.reference_sigma_ppm, gas.path_sigma_ppm) / gas.ppm;
  return withDetail(h("strong", value), scale ? `scale ± ${number(100 * scale, "%", 2)}` : "scale error not stated");
}
