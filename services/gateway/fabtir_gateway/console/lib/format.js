// Numbers with their units. What is not known is a dash, never a zero.

export const NONE = "–";

const fixed = (value, decimals) =>
  value.toLocaleString("en", {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
    signDisplay: "negative",
  });
const decimalsFor = (value, digits) => Math.min(12, Math.max(0, digits - 1 - Math.floor(Math.log10(Math.abs(value)))));
const withUnit = (text, unit) => `${text.replace(/^-/, "−")}${unit ? `\u00a0${unit}` : ""}`;

export function number(value, unit = "", digits = 3) {
  if (value == null) return NONE;
  if (value && Math.abs(value) < 1e-5) return withUnit(value.toExponential(1), unit);
  return withUnit(fixed(value, value ? decimalsFor(+value.toPrecision(digits), digits) : 0), unit);
}

/** "412.7 ± 1.2 ppm": the value has no more digits than its uncertainty supports. */
export function plusMinus(value, sigma, unit) {
  if (value == null || !sigma) return number(value, unit);
  const decimals = decimalsFor(+sigma.toPrecision(2), 2);
  return withUnit(`${fixed(value, decimals)}\u00a0±\u00a0${fixed(sigma, decimals)}`, unit);
}

const MASS_UNITS = [
  ["t", 1e3],
  ["kg", 1],
  ["g", 1e-3],
  ["mg", 1e-6],
];

export const massUnit = (kg) => MASS_UNITS.find(([, size]) => Math.abs(kg) >= size) ?? MASS_UNITS[kg ? 3 : 1];

/** In the unit that suits `likeKg`, so that figures which are read together can share one. */
export function mass(kg, sigmaKg, likeKg = Math.max(Math.abs(kg), sigmaKg ?? 0)) {
  if (kg == null) return NONE;
  const [unit, size] = massUnit(likeKg);
  return plusMinus(kg / size, sigmaKg && sigmaKg / size, unit);
}

/** Rounded down, so that 100 % means all of it. */
export const percent = (share) =>
  share == null ? NONE : withUnit(fixed(Math.floor(share * 1000 + 1e-6) / 10, 1), "%");

/** A capital for a plain first word, but not for an id or a file name. */
export const sentence = (text) => text.replace(/^[a-z](?=[a-z]*( |$))/, (letter) => letter.toUpperCase());
export const words = (name) => sentence(name.replace(/[_-]/g, " "));
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const shortId = (id) => id?.slice(0, 8) ?? NONE;
