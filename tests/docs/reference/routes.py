"""The page of HTTP routes, from the gateway's OpenAPI document."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from fastapi import FastAPI
from fastapi.routing import APIRoute, iter_route_contexts

from fabtir_gateway.app import create_app
from tests.compatibility.surface.routes import scope_of
from tests.docs.reference.markdown import code, document, sentence, table
from tests.docs.reference.values import Schema, accepted, written

_PREFIX = "/api/v1/"
# The table has a column for it.
_SCOPE_SENTENCE = re.compile(r"\s*Needs\s+the\s+\w+\s+scope[^.]*\.")

_Users = dict[tuple[str, ...], list[str]]  # the routes that each row of inputs holds for


class _Input(NamedTuple):
    """A query's parameter, or a field of a JSON body."""

    name: str
    schema: Schema
    required: bool


def page() -> str:
    app = create_app(None)  # describing the routes needs no running gateway
    api = app.openapi()
    definitions = api["components"]["schemas"]
    scopes = _scopes(app)
    routes = defaultdict(list)
    inputs: dict[str, _Users] = defaultdict(lambda: defaultdict(list))
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            topic = operation["tags"][0]
            route = f"{method.upper()} {path.removeprefix(_PREFIX)}"
            query = list(_query(operation))
            body = list(_body(operation, definitions))
            routes[topic].append(
                (
                    f"`{route}`",
                    scopes[method.upper(), path] or "none",
                    sentence(_SCOPE_SENTENCE.sub("", operation.get("description", ""))),
                    " ".join(filter(None, [_names("Query", query), _names("Body", body)])),
                )
            )
            for each in query + body:
                inputs[topic][_row(each, definitions)].append(route)

    blocks = [
        f"Routes are under `{_PREFIX}`, unless they start with `/`. Send a key as "
        "`Authorization: Bearer KEY`. Of the scopes `read`, `operate` and `admin`, each includes "
        "those before it. An input in **bold** is required. Times are RFC 3339 with a zone, and "
        "`end` is exclusive.",
        "A running gateway also describes every answer, at `/docs` and `/openapi.json`. "
        f"Live readings come by a WebSocket at `{_PREFIX}live`.",
    ]
    for topic, rows in routes.items():
        blocks += [
            f"## {topic.capitalize()}",
            table(("Route", "Scope", "Gives or does", "Inputs"), rows),
            table(("Input", "Default", "Takes", "Meaning"), _explained(inputs[topic])),
        ]
    return document("Routes", *blocks)


def _explained(users: _Users) -> Iterator[tuple[str, ...]]:
    """The rows that say something. Where routes differ in an input, each row names its own."""
    variants = Counter(name for name, *_ in users)
    for (name, *cells), routes in sorted(users.items()):
        if any(cells):
            yield (f"{name} of {code(routes)}" if variants[name] > 1 else name), *cells


def _scopes(app: FastAPI) -> dict[tuple[str, str], str | None]:
    """By method and path. OpenAPI does not have them."""
    return {
        (method, context.path_format): scope_of(context.dependant)
        for context in iter_route_contexts(app.routes)
        if isinstance(context.original_route, APIRoute)
        for method in context.methods
    }


def _query(operation: dict[str, Any]) -> Iterator[_Input]:
    for parameter in operation.get("parameters", []):
        if parameter["in"] == "query":
            yield _Input(parameter["name"], parameter["schema"], parameter["required"])


def _body(operation: dict[str, Any], definitions: Schema) -> Iterator[_Input]:
    content = operation.get("requestBody", {}).get("content", {})
    schema = content.get("application/json", {}).get("schema", {})
    for option in schema.get("anyOf", [schema]):
        model = definitions.get(option.get("$ref", "").rpartition("/")[2], {})
        for name, field in model.get("properties", {}).items():
            yield _Input(name, field, name in model.get("required", ()))


def _names(label: str, inputs: list[_Input]) -> str:
    names = [f"**`{each.name}`**" if each.required else f"`{each.name}`" for each in inputs]
    return f"{label}: {', '.join(names)}." if names else ""


def _row(given: _Input, definitions: Schema) -> tuple[str, ...]:
    """An input's row. It is empty but for the name if the type is all that there is to say."""
    default = written(given.schema.get("default")).strip('"')
    takes = accepted(given.schema, definitions).replace("table", "object")
    description = given.schema.get("description")
    if not (default or description or re.search("[`≥≤<>]", takes)):
        takes = ""
    meaning = sentence(description) if description else ""
    return f"`{given.name}`", default and f"`{default}`", takes, meaning
