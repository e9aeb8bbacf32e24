"""The HTTP routes, with their parameters, bodies and scopes."""

from collections.abc import Iterator
from typing import Any, get_args

from fastapi import FastAPI
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute, APIWebSocketRoute, iter_route_contexts

from fabtir_gateway.app import create_app
from fabtir_gateway.auth import Admin, Operator, Reader
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.schemas import Walker

_SCOPES = {"admin": Admin, "operate": Operator, "read": Reader}  # the strictest first


def collect() -> Facts:
    app = create_app(None)  # describing the routes needs no running gateway
    document = app.openapi()
    definitions = document["components"]["schemas"]

    facts = Facts()
    inputs = Walker(facts, "input", definitions, by_name=True)
    outputs = Walker(facts, "output", definitions, by_name=True)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            facts.add(route, "operation id", operation["operationId"])
            _request(inputs, route, operation)
            _responses(outputs, route, operation)

    for name, scheme in document["components"]["securitySchemes"].items():
        facts.add(f"security {name}", "scheme", [scheme["type"], scheme["scheme"]])
    facts.add(f"GET {app.openapi_url}", "scope", None)
    _access(facts, app)
    return facts


def _request(inputs: Walker, route: str, operation: dict[str, Any]) -> None:
    required = []
    for parameter in operation.get("parameters", []):
        name = f"{parameter['in']} {parameter['name']}"
        is_required = parameter.get("required", False)
        inputs.describe_field(f"{route} {name}", parameter["schema"], is_required)
        if is_required:
            required.append(name)

    body = operation.get("requestBody", {})
    for media_type, content in body.get("content", {}).items():
        inputs.describe(f"{route} body {media_type}", content.get("schema", {}))
    if body.get("required"):
        required.append("body")
    if required:
        inputs.facts.add(route, "requires", sorted(required))


def _responses(outputs: Walker, route: str, operation: dict[str, Any]) -> None:
    outputs.facts.add(f"{route} answers", "values", sorted(operation["responses"]))
    for status, response in operation["responses"].items():
        for media_type, content in response.get("content", {}).items():
            outputs.describe(f"{route} answers {status} {media_type}", content.get("schema", {}))


def _access(facts: Facts, app: FastAPI) -> None:
    """Add what OpenAPI does not say: each route's scope, and the WebSockets."""
    for context in iter_route_contexts(app.routes):
        route = context.original_route
        if isinstance(route, APIWebSocketRoute):
            facts.add(f"WebSocket {context.path or route.path}", "exists", True)
        elif isinstance(route, APIRoute) and context.include_in_schema:
            for method in context.methods:
                facts.add(f"{method} {context.path_format}", "scope", scope_of(context.dependant))


def scope_of(dependant: Dependant) -> str | None:
    calls = list(_calls(dependant))
    for scope, annotation in _SCOPES.items():
        _, marker = get_args(annotation)
        if marker.dependency in calls:
            return scope
    return None


def _calls(dependant: Dependant) -> Iterator[object]:
    for inner in dependant.dependencies:
        yield inner.call
        yield from _calls(inner)
