// Buttons that break simulated instruments, and repair them.
import { list, path, post, request } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { select } from "../lib/forms.js";
import { card, loaded, status } from "../lib/parts.js";
import { guarded } from "../lib/session.js";
import { site } from "../lib/site.js";

const FAULTS = [
  {
    kind: "abatement-failure",
    name: "Scrubber",
    does: "Fail a scrubber",
    effect: "Gas passes untreated, and an alarm follows in seconds.",
  },
  {
    kind: "leak",
    name: "Sample line",
    does: "Open a leak",
    effect: "Air dilutes the sample. A leak check runs, and soon fails.",
    check: "leak", // nothing else can see a leak, and only a pass makes the data valid again
  },
  {
    kind: "unknown-gas",
    name: "Unknown gas",
    does: "Release an unknown gas",
    effect: "The fit worsens, and an alarm names the likely gas.",
  },
  {
    kind: "glow",
    name: "Optics",
    does: "Make the cell glow",
    effect: "Strong bands read low, and are flagged. Quality › Traits can learn the glow, and draft a cure.",
  },
  {
    kind: "warm-cell",
    name: "Cell heater",
    does: "Overheat the cell",
    effect: "The gauge misses it, but water's lines do not, and the readings are flagged.",
  },
];

export function faultsCard(page) {
  const simulated = site.points.filter((point) =>
    site.instruments.some(({ id, simulated }) => simulated && id === point.instrument),
  );
  const outlets = simulated.filter((point) => point.kind === "outlet");
  const places = outlets.length ? outlets : simulated;
  if (!places.length) return null;
  let place = places[0];

  const body = loaded(
    page,
    async () => {
      const instruments = await list("instruments");
      return FAULTS.map((fault) => {
        const broken = instruments.filter((one) => one.heartbeat?.faults.includes(fault.kind));
        const action = broken.length
          ? guarded("operate", "Repair", () => repair(fault, broken), {
              style: ".primary",
              "aria-label": `Repair: ${fault.name}`,
              "data-id": broken.map(({ id }) => id),
            })
          : guarded("operate", fault.does, () => cause(fault, place));
        return h(
          ".fault",
          h(
            "div",
            h("strong", fault.name),
            " ",
            broken.length > 0 && status("bad", "Broken"),
            h("small", fault.effect),
          ),
          action,
        );
      });
    },
    2,
  );

  const where = select(
    "place",
    places.map(({ id, name }) => [id, name]),
    place.id,
    (id) => (place = places.find((one) => one.id === id)),
  );
  where.ariaLabel = "Where";
  return card("Break something", where, body);
}

async function cause({ kind, check, effect }, { id, instrument }) {
  await post(path`instruments/${instrument}/faults`, { kind });
  if (check) await post("checks", { instrument, kind: check, point: id });
  return effect;
}

async function repair({ kind, check }, instruments) {
  for (const { id, points } of instruments) {
    await request("DELETE", path`instruments/${id}/faults`, { params: { kind } });
    for (const point of check ? points : []) await post("checks", { instrument: id, kind: check, point });
  }
  return check
    ? "Repaired. The check runs again, and its pass clears the alarm."
    : "Repaired. The alarm clears shortly.";
}
