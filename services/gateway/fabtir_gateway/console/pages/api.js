// The API's reference, drawn from /openapi.json.
import { noAnswer, query, request } from "../lib/api.js";
import { h, show } from "../lib/dom.js";
import { sentence } from "../lib/format.js";
import { button, input } from "../lib/forms.js";
import { card, failure, heading, link, note, table, withDetail } from "../lib/parts.js";

const PREFIX = "/api/v1/";
const MOST_CHARACTERS = 20_000;

export default async function api() {
  const spec = await fetch("openapi.json")
    .then((response) => response.json())
    .catch(() => Promise.reject(noAnswer()));
  const operations = Object.entries(spec.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, about]) => ({ ...about, path, method })),
  );
  const groups = Map.groupBy(operations, (operation) => operation.tags?.[0] ?? "other");
  return [
    heading("API", `${spec.info.summary} Version ${spec.info.version}.`, link("openapi.json", "openapi.json")),
    card(
      "Basics",
      null,
      h("pre", { tabindex: 0 }, `curl -H "Authorization: Bearer $KEY" ${new URL(`.${PREFIX}points`, location.href)}`),
      note(
        "Times are RFC 3339, and an end is exclusive. Errors follow RFC 9457. A list gives next_cursor, to pass as cursor. Live readings come over a WebSocket at ",
        h("code", `${PREFIX}live?point=&gas=`),
        ".",
      ),
    ),
    [...groups].map(([tag, group]) =>
      card(
        sentence(tag),
        null,
        group.map((operation) => entry(operation, spec.components.schemas)),
      ),
    ),
  ];
}

const prose = (text = "") =>
  text.split("`").map((part, index) => (index % 2 ? h("code", part) : part.replace(/(?<!\n)\n(?!\n)/g, " ")));

/** A <details> whose content is made when it is first opened: schemas nest, and may contain themselves. */
function folded(selector, summary, content) {
  const element = h(selector, h("summary", summary));
  element.addEventListener("toggle", () => element.append(h("div", content())), { once: true });
  return element;
}

function entry(operation, schemas) {
  const { method, path, summary, description, requestBody, responses } = operation;
  const bodies = (title, content = {}) =>
    Object.entries(content).map(([type, { schema }]) => [
      h("h3", `${title} (${type})`),
      schema && fieldsOf(schema, schemas),
    ]);
  return folded("details.operation", [h("b", method.toUpperCase()), h("code", path), h("span.quiet", summary)], () => [
    description && h("p", prose(description)),
    parametersOf(operation, schemas),
    bodies("Body", requestBody?.content),
    Object.entries(responses)
      .filter(([code]) => code < 300)
      .map(([code, { content }]) => bodies(`Answer ${code}`, content)),
  ]);
}

const resolved = (schema, schemas) => (schema.$ref ? schemas[schema.$ref.split("/").at(-1)] : schema);

function typeOf(given, schemas) {
  const schema = resolved(given, schemas);
  if (schema.anyOf) return schema.anyOf.map((one) => typeOf(one, schemas)).join(" or ");
  if (schema.enum || "const" in schema) return (schema.enum ?? [schema.const]).join(" | ");
  if (schema.items) return `list of ${typeOf(schema.items, schemas)}`;
  if (schema.additionalProperties?.constructor === Object)
    return `map of ${typeOf(schema.additionalProperties, schemas)}`;
  return schema.properties ? schema.title : (schema.format ?? schema.type ?? "any");
}

/** The object with fields that a schema is, or holds. */
function recordIn(given, schemas) {
  const schema = resolved(given, schemas);
  const inner = [...(schema.anyOf ?? []), schema.items, schema.additionalProperties].filter(
    (one) => one?.constructor === Object,
  );
  return schema.properties ? schema : inner.map((one) => recordIn(one, schemas)).find(Boolean);
}

function about(schema, description = schema.description) {
  const facts = {
    default: schema.default,
    "at least": schema.minimum,
    "at most": schema.maximum,
    "such as": schema.examples?.[0],
  };
  const stated = Object.entries(facts)
    .filter(([, value]) => value != null)
    .map(([name, value]) => `${name} ${JSON.stringify(value)}`);
  return withDetail(prose(description), stated.join(", "));
}

function fieldsOf(schema, schemas) {
  const record = recordIn(schema, schemas);
  const row = ([name, field]) => {
    const title = [
      h("code", name),
      h("span.quiet", ` ${typeOf(field, schemas)}${record.required?.includes(name) ? "" : ", optional"} `),
      about(field),
    ];
    return h("li", recordIn(field, schemas) ? folded("details", title, () => fieldsOf(field, schemas)) : title);
  };
  return record ? h("ul.fields", Object.entries(record.properties).map(row)) : note(typeOf(schema, schemas));
}

function parametersOf({ method, path, parameters = [] }, schemas) {
  const canTry = method === "get" && path.startsWith(PREFIX);
  const inputs = new Map(
    parameters.map((one) => [
      one,
      input(one.name, { "aria-label": one.name, value: one.required && one.schema.examples?.[0] }),
    ]),
  );
  const columns = [
    ["Parameter", (one) => withDetail(h("code", one.name), one.required && "required"), "tight"],
    ["Type", (one) => typeOf(one.schema, schemas), "name"],
    ["Meaning", (one) => about(one.schema, one.description), "wide"],
    ...(canTry ? [["Value", (one) => inputs.get(one)]] : []),
  ];
  const answer = h("div");
  async function send() {
    const given = (place) =>
      Object.fromEntries(parameters.filter((one) => one.in === place).map((one) => [one.name, inputs.get(one).value]));
    const route = path.slice(PREFIX.length).replace(/\{(\w+)\}/g, (_, name) => encodeURIComponent(given("path")[name]));
    const shown = await request("GET", route, { params: given("query") }).then(preview, failure);
    show(answer, h("code", `GET ${PREFIX}${route}${query(given("query"))}`), shown);
  }
  return [
    parameters.length > 0 && table(columns, parameters),
    canTry && [h(".tools", button("Send", send, { style: ".primary" })), answer],
  ];
}

async function preview(response) {
  const type = response.headers.get("content-type") ?? "";
  if (!/json|text/.test(type)) return note(`A file of the type ${type}.`);
  const text = type.includes("json") ? JSON.stringify(await response.json(), null, 2) : await response.text();
  return h("pre", { tabindex: 0 }, text.slice(0, MOST_CHARACTERS), text.length > MOST_CHARACTERS && "\n…");
}
