// Method versions: drafting, validating, activating and rolling back.
import { get, list, path, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { shortId } from "../lib/format.js";
import { checkbox, dialog, field, reasonField, timeInput } from "../lib/forms.js";
import { card, empty, failure, link, loaded, marks, note, state, status, table, withDetail } from "../lib/parts.js";
import { go, href } from "../lib/router.js";
import { guarded } from "../lib/session.js";
import { nameOf } from "../lib/site.js";
import { fromWall, stamp } from "../lib/time.js";
import { figureTable, findingTable } from "./figures.js";
import { referenceAddress } from "./references.js";

const address = (method, version) => href("library", "methods", { method, version });

export async function methods(page) {
  const { method, version } = page.params;
  const all = await list("methods");
  return [
    version && (await versionCard(page, method, version)),
    all.length ? all.map((one) => methodCard(one, version)) : empty("The site file has no methods."),
  ];
}

function methodCard({ id, active_version: active, instrument_versions: own, problem, versions, activations }, opened) {
  const isActive = (one) => one.version === (own[one.instrument] ?? active);
  const modelled = (one) => one.gases.filter((gas) => gas.modelled).length;
  const activation = (one) => activations.findLast(({ version }) => version === one.version);
  const standing = (one) => {
    const last = activation(one);
    const since = last && `${last.start ? `from ${stamp(last.start, "minute")}` : "from the start"}: ${last.reason}`;
    return withDetail(
      [
        isActive(one) ? status("good", "Active") : status("idle", last ? "Not active now" : "Draft"),
        one.instrument && ` for ${nameOf("instruments", one.instrument)} alone`,
      ],
      since,
    );
  };
  const actions = ({ version, instrument }) =>
    h(
      ".tools",
      guarded("operate", "Validate", () =>
        post(path`methods/${id}/versions/${version}/validation`, {}).then(() => go(address(id, version))),
      ),
      !isActive({ version, instrument }) && guarded("admin", "Activate…", () => activate(id, version)),
    );
  const columns = [
    ["Version", (one) => link(address(id, one.version), h("code", shortId(one.version)))],
    ["State", standing, "wide"],
    ["Validation", (one) => state(one.validated == null ? "not run" : one.validated ? "pass" : "fail")],
    ["Engine", (one) => one.engine],
    [
      "Gases",
      (one) => [
        `${one.gases.length} `,
        modelled(one) > 0 && marks([modelled(one) < one.gases.length ? `${modelled(one)} modelled` : "modelled"]),
      ],
      "tight",
    ],
    ["Drafted", (one) => withDetail(stamp(one.at, "minute"), one.actor), "tight"],
    ["", actions],
  ];
  const tools = [
    activations.length > 1 && guarded("admin", "Roll back…", () => rollBack(id)),
    active && guarded("admin", "Draft a version…", () => draft(id, active)),
  ];
  return card(
    id,
    tools,
    problem && failure({ message: problem }),
    table(columns, versions.toReversed(), { selected: (one) => one.version === opened, none: "It has no version." }),
  );
}

async function versionCard(page, method, version) {
  const { gases, toml, validation } = await get(path`methods/${method}/versions/${version}`);
  const used = gases.map(({ name, references, modelled }) => [
    link(referenceAddress(modelled ? `modelled-${name}` : references[0]), name),
    " ",
  ]);
  const audit = loaded(page, async () =>
    findingTable(await list(path`methods/${method}/versions/${version}/audit`), "No findings."),
  );
  const element = card(
    `${method}, version ${shortId(version)}`,
    link(address(), "Close"),
    h("p.links", "References: ", used),
    h("h3", "Validation ", validation && state(validation.passed ? "pass" : "fail")),
    validation
      ? [
          note(`On spectra simulated from its own references, ${stamp(validation.at, "minute")}.`),
          figureTable(validation.figures),
        ]
      : note("It has not been validated."),
    h("h3", "Audit of its references"),
    audit,
    h("details", h("summary", "Method file"), h("pre", { tabindex: 0 }, toml)),
  );
  element.classList.add("limited", "opened");
  return element;
}

async function draft(method, active) {
  const { toml } = await get(path`methods/${method}/versions/${active}`);
  const text = h("textarea", { name: "toml", rows: 16, spellcheck: "false" }, toml);
  const content = field(
    "Method file",
    text,
    "Leave it as it is to take up the library's preferred references. Nothing uses a draft until it is activated.",
  );
  return dialog(`Draft a version of ${method}`, content, "Draft", async () => {
    const { version } = await post(path`methods/${method}/versions`, text.value === toml ? {} : { toml: text.value });
    go(address(method, version));
    return version === active
      ? "Nothing has changed, so this is the active version."
      : `Drafted ${shortId(version)}. Validate it, then activate it.`;
  });
}

function change(title, route, more, order) {
  const content = [
    field("From", timeInput("start"), "Empty: from now. Stored results stay until they are reprocessed."),
    reasonField(),
    more,
  ];
  return dialog(title, content, "Apply", async ({ start, reason, force }) => {
    await post(route, { ...order, reason, start: start ? fromWall(start) : null, ...(force && { force: true }) });
    go(address());
  });
}

const activate = (method, version) =>
  change(
    `Activate ${shortId(version)}`,
    path`methods/${method}/activations`,
    checkbox("Even if it has not passed validation", { name: "force" }),
    { version },
  );

const rollBack = (method) => change(`Roll back ${method}`, path`methods/${method}/rollback`);
