"""What a key accepts and what it defaults to, in words, from its JSON schema."""

import json
from typing import Any

from fabtir.text.names import ID_PATTERN
from tests.docs.reference.markdown import code

Schema = dict[str, Any]

_TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false"}
_FORMATS = {"path": "path", "date-time": "time", "uri": "address", "password": "secret"}
_BOUNDS = {
    "minimum": "≥",
    "exclusiveMinimum": ">",
    "maximum": "≤",
    "exclusiveMaximum": "<",
    # As pydantic spells a bound that follows a validator.
    "ge": "≥",
    "gt": ">",
    "le": "≤",
    "lt": "<",
}


def accepted(schema: Schema, definitions: Schema) -> str:
    """Such as "number, > 0, ≤ 60" or "list of ids"."""
    if "$ref" in schema:
        return accepted(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if "anyOf" in schema:
        options = [option for option in schema["anyOf"] if option.get("type") != "null"]
        return " or ".join(dict.fromkeys(accepted(option, definitions) for option in options))
    if "enum" in schema or "const" in schema:
        return code(schema.get("enum") or [schema["const"]])
    if schema.get("type") == "array":
        return _list(schema, definitions)
    if schema.get("type") == "object":
        return _table(schema, definitions)
    if schema.get("pattern") == ID_PATTERN:
        return "id"
    kind = schema.get("type", "any")
    name = _FORMATS.get(schema.get("format", "")) or _TYPES.get(kind, kind)
    bounds = [f"{sign} {_number(schema[key])}" for key, sign in _BOUNDS.items() if key in schema]
    return ", ".join([name, *bounds])


def _list(schema: Schema, definitions: Schema) -> str:
    if "prefixItems" in schema:
        parts = dict.fromkeys(accepted(part, definitions) for part in schema["prefixItems"])
        return f"pair ({'; '.join(parts)})"
    least = schema.get("minItems") or schema.get("minLength")
    most = schema.get("maxItems") or schema.get("maxLength")
    size = ""
    if most:
        size = f" of {least} to {most}" if least else f" of up to {most}"
    elif least:
        size = f" of {least} or more"
    return f"list{size}: {accepted(schema['items'], definitions)}"


def _table(schema: Schema, definitions: Schema) -> str:
    by_pattern = schema.get("patternProperties", {}).values()
    entries = next(iter(by_pattern), schema.get("additionalProperties"))
    if not isinstance(entries, dict):
        return "table"
    return f"by name: {accepted(entries, definitions)}"


def _number(value: float) -> str:
    return f"{value:.12g}"


def written(value: object) -> str:
    """A default as it is written in a file, or nothing for an empty one."""
    if value in (None, "", [], {}):
        return ""
    return _number(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
