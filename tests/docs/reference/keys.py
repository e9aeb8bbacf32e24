"""The pages of site, method and campaign keys, from the models that check those files."""

import inspect
import pkgutil
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from fabtir.flow import StatedFlow
from fabtir.formats import Hints
from fabtir.formats.results_keys import Column
from fabtir.methods import MethodDefinition
from fabtir.site import Site
from fabtir.site.alarms import Rule
from fabtir.site.channels import Channel
from fabtir.site.faults import SIZES
from fabtir.site.modbus import ModbusSignal, Valve
from fabtir.site.quality import CheckRules
from fabtir_acquirer.assembly import _BUILT_IN
from fabtir_cli.campaign.plan import Campaign
from tests.docs.reference.markdown import document, link, sentence, table
from tests.docs.reference.values import accepted, written

Model = type[BaseModel]

# Many tables have these keys, so they are listed once.
_BASES: dict[Model, str] = {
    Rule: "Any alarm rule",
    Channel: "Any channel",
    CheckRules: "Any check",
}
# These occur under several keys, so none of those makes a good heading.
_HEADINGS: dict[Model, str] = {
    StatedFlow: "A flow",
    Hints: "Hints",
    Column: "A column",
    ModbusSignal: "A signal",
    Valve: "A valve",
}
_INTRODUCTIONS: dict[Model, str] = {
    Hints: "What a file leaves open. Give only those that an error message asks for. "
    "A hint overrides a text file's own labels.",
    StatedFlow: "Give exactly one of `slm`, `scfm` and `actual_m3_per_h`.",
}

_CONVENTIONS = (
    "An unknown key is an error. Paths start from the file's folder. A key ends in its "
    "unit, as in `dwell_s`, and `_per_cm` is cm⁻¹. A key with no default may be left out, "
    "unless it is required."
)
_IDS = (
    "An *id* is 1 to 64 letters, digits, `-` or `_`, and starts with a letter or digit. "
    "A name has up to 200 characters."
)
_SECRETS = (
    "A *secret* can be given in three ways. As `password`, it is in every copy of the site file, a "
    "backup's included. `password_env` names a variable of the gateway's, or of `fabtir up`'s. "
    "`password_file` names a file, so the secret can change with no restart."
)


def pages() -> dict[str, str]:
    book = _Book()
    site = book.sections("site.md", Site)
    method = book.sections("method.md", MethodDefinition)
    campaign = book.sections("campaign.md", Campaign)
    return {
        "site.md": document(
            "Site keys",
            "The keys of a site file. `fabtir init` writes one, `fabtir doctor` checks it, and "
            f"`fabtir site apply` puts an edit in force while the site runs. {_CONVENTIONS}",
            _IDS,
            _SECRETS,
            *site,
            *_faults(),
        ),
        "method.md": document(
            "Method keys",
            f"The keys of a method file. `fabtir init --method NAME` writes one. {_CONVENTIONS}",
            *method,
        ),
        "campaign.md": document(
            "Campaign keys",
            f"The keys of a campaign file. `fabtir init --campaign` writes one. {_CONVENTIONS}",
            *campaign,
        ),
    }


class _Book:
    """Gives each table a section where it first occurs, and links to that from everywhere else."""

    def __init__(self) -> None:
        self._places: dict[Model, tuple[str, str]] = {}  # the page and the heading
        self._page = ""

    def sections(self, page: str, model: Model) -> list[str]:
        self._page = page
        return self._section(model, "", "Top level", "")

    def _section(self, model: Model, path: str, heading: str, introduction: str) -> list[str]:
        """A table's section, followed by those of the tables that first occur in it."""
        self._places[model] = (self._page, heading)
        later: list[str] = []
        if _base_of(model):
            introduction += f" It also takes {self._shared_keys(model, later)}."
        rows = [self._row(model, name, path, later) for name in _own_keys(model)]
        level = "###" if "." in path else "##"
        keys = table(("Key", "Default", "Takes", "Meaning"), rows)
        return [f"{level} {heading}", introduction.strip(), keys, *later]

    def _row(self, model: Model, name: str, path: str, later: list[str]) -> list[str]:
        """One key's row. The sections that it needs are added to `later`."""
        field = model.model_fields[name]
        key = field.alias or name
        inner_path = f"{path}.{key}".lstrip(".")
        meaning = sentence(_description(model, name))
        inner = _table_in(field.annotation)
        if inner_path == "instrument.driver":
            takes = self._drivers(inner_path, later)
        elif inner is None:
            takes = _takes(model, name)
        else:
            takes = self._inner_table(model, name, inner_path, later)
            if self._places.get(inner) == (self._page, _heading(model, name, inner_path)):
                meaning = _first_sentence(meaning)  # its section has the rest
        return [f"`{key}`", _default(model, name), takes, meaning]

    def _inner_table(self, model: Model, name: str, path: str, later: list[str]) -> str:
        annotation = model.model_fields[name].annotation
        inner = _table_in(annotation)
        if inner in _BASES or not _own_keys(inner):
            return self._shared_keys(inner, later)
        if inner in _HEADINGS and inner not in self._places:
            introduction = _INTRODUCTIONS.get(inner) or sentence(inspect.getdoc(inner))
            later += self._section(inner, path, _HEADINGS[inner], introduction)
        elif inner not in self._places:
            introduction = sentence(_description(model, name))
            later += self._section(inner, path, _heading(model, name, path), introduction)
        schema = _schema(model)["properties"][model.model_fields[name].alias or name]
        kind = {tuple: "list", dict: "by name"}.get(get_origin(annotation))
        if "maxItems" in schema:
            kind = f"list of up to {schema['maxItems']}"
        if kind:
            return f"{kind}: {self._link(inner)}"
        is_elsewhere = self._places[inner] != (self._page, _heading(model, name, path))
        return (
            f"as {self._link(inner)}"
            if is_elsewhere and inner not in _HEADINGS
            else self._link(inner)
        )

    def _shared_keys(self, model: Model, later: list[str]) -> str:
        """Name the keys that a table has from its base, and how they differ here."""
        base = _base_of(model) or model
        if base not in self._places:
            later += self._section(base, "shared.keys", _BASES[base], "")
        changed = []
        for name in base.model_fields:
            limits = (
                f" ({_takes(model, name)})" if _takes(model, name) != _takes(base, name) else ""
            )
            if limits or _default(model, name) != _default(base, name):
                changed.append(f"`{name} = {_default(model, name).strip('`')}`{limits}")
        text = f"the keys of {self._link(base)}"
        return f"{text}, by default with {', '.join(changed)}" if changed else text

    def _drivers(self, path: str, later: list[str]) -> str:
        links = []
        for kind, target in _BUILT_IN.items():
            options = pkgutil.resolve_name(target).OPTIONS
            heading = f"Driver `{kind}`"
            later += self._section(options, path, heading, sentence(inspect.getdoc(options)))
            links.append(link(f"`{kind}`", heading))
        return ", ".join(links)

    def _link(self, model: Model) -> str:
        page, heading = self._places[model]
        return link(heading.lower(), heading, "" if page == self._page else page)


@cache
def _schema(model: Model) -> dict[str, Any]:
    return model.model_json_schema()


def _takes(model: Model, name: str) -> str:
    schema = _schema(model)
    key = model.model_fields[name].alias or name
    return accepted(schema["properties"][key], schema.get("$defs", {}))


def _heading(model: Model, name: str, path: str) -> str:
    """A table's header, as it is written in the file."""
    is_list = get_origin(model.model_fields[name].annotation) is tuple
    return f"`[[{path}]]`" if is_list else f"`[{path}]`"


def _base_of(model: Model) -> Model | None:
    return next((base for base in _BASES if base in model.__mro__[1:]), None)


def _own_keys(model: Model) -> list[str]:
    """Those that are not listed with a base. The required ones come first."""
    base = _base_of(model)
    names = [name for name in model.model_fields if not (base and name in base.model_fields)]
    return sorted(names, key=lambda name: not model.model_fields[name].is_required())


def _table_in(annotation: Any) -> Any:
    """The model in a type such as `tuple[Tool, ...]` or `Valve | None`, if there is one."""
    if get_origin(annotation) is None and inspect.isclass(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _description(model: Model, name: str) -> str | None:
    """A subclass that only changes a default need not say again what the key means."""
    fields = (getattr(cls, "model_fields", {}).get(name) for cls in model.__mro__)
    return next((field.description for field in fields if field and field.description), None)


def _first_sentence(text: str) -> str:
    return text.partition(". ")[0].removesuffix(".") + "."


def _default(model: Model, name: str) -> str:
    field = model.model_fields[name]
    if field.is_required():
        return "required"
    if _table_in(field.annotation):
        return ""
    text = written(to_jsonable_python(field.get_default(call_default_factory=True)))
    return text and f"`{text}`"


def _faults() -> Iterator[str]:
    yield "## Simulated faults"
    yield "What the `size` of each `kind` means, in the simulator's `fault` list and over the API."
    yield table(
        ("Kind", "Default", "From", "To", "Size"),
        (
            (
                f"`{kind}`",
                *(f"{value:g}" for value in (size.default, size.least, size.most)),
                f"{sentence(size.meaning)} {size.remark}".strip(),
            )
            for kind, size in SIZES.items()
        ),
    )
