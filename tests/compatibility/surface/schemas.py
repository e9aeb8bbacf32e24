"""Turns a JSON schema into facts, without its prose.

A field is `parent.field`, a list's item `parent[]`, a tuple's `parent[0]`, and a mapping's key and
value `parent{key}` and `parent{}`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from tests.compatibility.surface.facts import Facts

Schema = dict[str, Any]

# Users write an input and read an output. A message is both, and by different releases.
Role = Literal["input", "output", "message"]

_BOUNDS = {
    "minimum": ("lower bound", ">="),
    "exclusiveMinimum": ("lower bound", ">"),
    "maximum": ("upper bound", "<="),
    "exclusiveMaximum": ("upper bound", "<"),
}
_LIMITS = {
    "minLength": "min size",
    "minItems": "min size",
    "minProperties": "min size",
    "maxLength": "max size",
    "maxItems": "max size",
    "maxProperties": "max size",
    "pattern": "pattern",
    "format": "written as",
    "multipleOf": "multiple of",
    "uniqueItems": "unique items",
}


class _WithFactories(GenerateJsonSchema):
    """Also states the defaults that come from a `default_factory`."""

    def get_default_value(self, schema: Any) -> Any:
        if "default_factory" in schema:
            return schema["default_factory"]()
        return super().get_default_value(schema)


def describe_model(facts: Facts, subject: str, model: type[BaseModel], role: Role) -> None:
    """Add a model's fields by their paths, so that the names of its classes do not matter."""
    schema = model.model_json_schema(schema_generator=_WithFactories)
    Walker(facts, role, schema.get("$defs", {})).describe(subject, schema)


@dataclass
class Walker:
    """Adds the facts of the schemas that share `definitions`."""

    facts: Facts
    role: Role
    definitions: dict[str, Schema]
    by_name: bool = False  # a definition's name is public, so describe it once under that name
    _described: set[str] = field(default_factory=set)

    def describe(self, subject: str, schema: Schema) -> None:
        branches = list(self._branches(schema))
        types = sorted({branch.get("type", "any") for branch in branches})
        self.facts.add(subject, "accepts" if self.role == "input" else "type", types)
        self._choices(subject, branches)

        seen = []
        for branch in branches:
            kind = branch.get("type")
            # Alternatives of different types have different keywords, and can share a subject.
            repeats = seen.count(kind) if kind in ("object", "array") else 0
            seen.append(kind)
            self._branch(f"{subject}({repeats + 1})" if repeats else subject, branch)

    def describe_field(self, subject: str, schema: Schema, required: bool) -> None:
        self.describe(subject, schema)
        if not required and self.role != "output":
            # OpenAPI leaves out a default of null.
            self._default(subject, "default", schema.get("default"))

    def _branches(self, schema: Schema) -> Iterator[Schema]:
        """Follow references, and yield each alternative of a union."""
        if "$ref" in schema:
            name = schema["$ref"].rpartition("/")[2]
            if self.by_name:
                yield {"type": "object", "named": name}
            else:
                yield from self._branches(self.definitions[name])
        elif alternatives := schema.get("anyOf") or schema.get("oneOf"):
            for alternative in alternatives:
                yield from self._branches(alternative)
        else:
            yield schema

    def _choices(self, subject: str, branches: list[Schema]) -> None:
        choices, closed_types, open_types = [], set(), set()
        for branch in branches:
            listed = [branch["const"]] if "const" in branch else branch.get("enum", [])
            choices += listed
            (closed_types if listed else open_types).add(branch.get("type"))
        if closed_types - open_types:
            aspect = "values" if self.role == "output" else "choices"
            self.facts.add(subject, aspect, sorted(choices, key=str))

    def _branch(self, subject: str, schema: Schema) -> None:
        if "named" in schema:
            self._named(subject, schema["named"])
            return
        if self.role != "output":
            self._limits(subject, schema)
        elif "format" in schema:
            self.facts.add(subject, "format", schema["format"])
        self._fields(subject, schema)
        self._contents(subject, schema)

    def _named(self, subject: str, name: str) -> None:
        self.facts.add(subject, "schema", name)
        if name not in self._described:
            self._described.add(name)
            self.describe(f"{self.role} {name}", self.definitions[name])

    def _limits(self, subject: str, schema: Schema) -> None:
        for keyword, (aspect, sign) in _BOUNDS.items():
            if keyword in schema:
                self.facts.add(subject, aspect, [sign, schema[keyword]])
        for keyword, aspect in _LIMITS.items():
            if keyword in schema:
                self.facts.add(subject, aspect, schema[keyword])
        if schema.get("additionalProperties") is False:
            self.facts.add(subject, "refuses unknown keys", True)

    def _fields(self, subject: str, schema: Schema) -> None:
        required = sorted(schema.get("required", []))
        if required:
            aspect = "always has" if self.role == "output" else "requires"
            self.facts.add(subject, aspect, required)
        for name, inner in schema.get("properties", {}).items():
            self.describe_field(f"{subject}.{name}", inner, name in required)

    def _contents(self, subject: str, schema: Schema) -> None:
        if "items" in schema:
            self.describe(f"{subject}[]", schema["items"])
        for index, item in enumerate(schema.get("prefixItems", [])):
            self.describe(f"{subject}[{index}]", item)

        value = schema.get("additionalProperties")
        if isinstance(value, dict):
            self.describe(f"{subject}{{}}", value)
            keys = {"type": "string"} | schema.get("propertyNames", {})
            self.describe(f"{subject}{{key}}", keys)

    def _default(self, subject: str, aspect: str, value: Any) -> None:
        """Give each key of a table's default its own fact, so that the table may gain keys."""
        if isinstance(value, dict) and value:
            for name, inner in value.items():
                self._default(subject, f"{aspect}.{name}", inner)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            self.facts.add(subject, f"{aspect} length", len(value))
            for index, item in enumerate(value):
                self._default(subject, f"{aspect}[{index}]", item)
        else:
            self.facts.add(subject, aspect, value)
