// One reading's concentrations, for the Point and Spectrum pages.
import { gasStyle } from "../lib/charts.js";
import { h } from "../lib/dom.js";
import { number, plusMinus, words } from "../lib/format.js";
import { status, withDetail } from "../lib/parts.js";

export const isDetected = (gas) => gas.ppm > (gas.detection_limit_ppm ?? 0);
export const swatch = (gas) => h("span.swatch", { style: `background: ${gasStyle(gas).color}` });
export const flagsOf = (reading) => reading.flags.map((flag) => status("warn", words(flag)));

export const UNCERTAINTY =
  "± is one standard deviation from noise. The scale's error, from the reference and the path, comes on top.";

export function concentration(gas) {
  const isTrace = (gas.detection_limit_ppm ?? 1) < 0.005 && Math.abs(gas.ppm) < 1;
  const [unit, perPpm] = isTrace ? ["ppb", 1000] : ["ppm", 1];
  const value = plusMinus(gas.ppm * perPpm, gas.sigma_ppm * perPpm, unit);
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
