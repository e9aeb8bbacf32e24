"""The public Python names, with their members and signatures.

Each name is looked up by the path that users import it from. Where it is defined, what it is called
there, and its annotations are not facts, so it may move as long as that path still leads to it.
"""

import builtins
import dataclasses
import dis
import inspect
import pkgutil
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from fabtir.bodies import Answer
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.names import public_names
from tests.compatibility.surface.values import field_default, plain

# Classes that are internal but for these members. Users construct only those with `__init__`.
_ONLY = {
    "fabtir.analysis:Background": (),
    "fabtir.analysis:Identifier": ("__init__", "identify"),
    "fabtir_acquirer.simulator:Fab": ("of", "runs", "true_mass_kg"),
    "fabtir_acquirer.station:Station": ("__init__", "run_until"),
}
_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__aenter__", "__aexit__", "__iter__", "__len__")
_PASSED_BY = {
    inspect.Parameter.POSITIONAL_ONLY: ["position"],
    inspect.Parameter.POSITIONAL_OR_KEYWORD: ["keyword", "position"],
    inspect.Parameter.KEYWORD_ONLY: ["keyword"],
}
_NAME = re.compile(r"[\w.]+(:\w+)?")


def collect() -> Facts:
    return look_up(public_names())


def names_in(snapshot: Facts) -> set[str]:
    return {subject for subject in snapshot.subjects() if _NAME.fullmatch(subject)}


def look_up(names: Iterable[str]) -> Facts:
    """Describe these names. One that cannot be imported has no facts, and so counts as removed."""
    found = {}
    for name in names:
        try:
            found[name] = pkgutil.resolve_name(name if ":" in name else f"{name}:")
        except (ImportError, AttributeError):
            continue
    return describe(found)


def describe(found: dict[str, Any]) -> Facts:
    facts = Facts()
    classes = {name: thing for name, thing in found.items() if inspect.isclass(thing)}
    for name, thing in found.items():
        if name in classes:
            _class(facts, name, thing)
            _bases(facts, name, classes)
        elif inspect.isroutine(thing):
            _function(facts, name, thing)
        else:
            facts.add(name, "exists", True)
        if name == "fabtir":
            facts.add(name, "exports", sorted(thing.__all__))
        if get_origin(thing) is Literal:
            facts.add(name, "values", sorted(get_args(thing)))
    return facts


def _class(facts: Facts, name: str, cls: type) -> None:
    facts.add(name, "kind", "class")
    only = _ONLY.get(name)
    if abstract := sorted(getattr(cls, "__abstractmethods__", ())):
        facts.add(name, "abstract", abstract)

    if issubclass(cls, BaseModel):
        _model_fields(facts, name, cls)
    elif (only is None or "__init__" in only) and _has_constructor(cls):
        _parameters(facts, name, cls, inspect.signature(cls).parameters.values())

    for member in _members(cls):
        if only is None or member in only:
            _member(facts, f"{name}.{member}", cls, member)


def _bases(facts: Facts, name: str, classes: dict[str, type]) -> None:
    """Name a class's public bases by their import paths, and built-in ones as they are."""
    cls = classes[name]
    ancestors = cls.__mro__[1:-1]
    bases = [path for path, other in classes.items() if other in ancestors]
    bases += [base.__name__ for base in ancestors if base is vars(builtins).get(base.__name__)]
    if bases:
        facts.add(name, "subclass of", sorted(bases))


def _has_constructor(cls: type) -> bool:
    is_protocol = getattr(cls, "_is_protocol", False)
    return not (is_protocol or issubclass(cls, BaseException))


def _model_fields(facts: Facts, name: str, model: type[BaseModel]) -> None:
    fields = model.model_fields
    facts.add(name, "order", list(fields))
    for key, field in fields.items():
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
            facts.add(f"{name}.{key}", "default", plain(default))

    required = sorted(key for key, field in fields.items() if field.is_required())
    # Only the gateway builds an answer, so a new field of one demands nothing of users.
    if required and not issubclass(model, Answer):
        facts.add(name, "requires", required)


def _members(cls: type) -> set[str]:
    """List the public methods, properties, fields and attributes that a class does not borrow."""
    names = set(dir(cls)) | _set_by_constructor(cls)
    for base in (BaseModel, Exception, tuple):
        if issubclass(cls, base):
            names -= set(dir(base))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, BaseModel):
        names |= set(cls.model_fields)
    return {name for name in names if not name.startswith("_") or name in _PROTOCOLS}


def _set_by_constructor(cls: type) -> set[str]:
    names = set()
    for base in cls.__mro__:
        constructor = vars(base).get("__init__")
        if inspect.isfunction(constructor):
            steps = dis.get_instructions(constructor)
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return names


def _member(facts: Facts, subject: str, cls: type, member: str) -> None:
    stored = inspect.getattr_static(cls, member, None)
    if member in _PROTOCOLS:
        facts.add(subject, "exists", True)
    elif isinstance(stored, classmethod | staticmethod):
        _function(facts, subject, getattr(cls, member))
        facts.add(subject, "needs no instance", True)
    elif inspect.isfunction(stored):
        _function(facts, subject, stored.__get__(object()))  # bound, so without `self`
    else:
        # A field may become a property, and a property a field: users read both alike.
        facts.add(subject, "kind", "attribute")
        is_constant = member.isupper() and not isinstance(stored, property | cached_property)
        if is_constant:
            facts.add(subject, "value", plain(stored))


def _function(facts: Facts, subject: str, function: Any) -> None:
    kind = "coroutine" if inspect.iscoroutinefunction(function) else "function"
    facts.add(subject, "kind", kind)
    _parameters(facts, subject, function, inspect.signature(function).parameters.values())


def _parameters(
    facts: Facts, name: str, owner: Any, parameters: Iterable[inspect.Parameter]
) -> None:
    required = []
    for position, parameter in enumerate(parameters):
        if parameter.kind not in _PASSED_BY:
            stars = "*" if parameter.kind is parameter.VAR_POSITIONAL else "**"
            facts.add(f"{name}({stars})", "exists", True)
            continue

        subject = f"{name}({parameter.name})"
        facts.add(subject, "passed by", _PASSED_BY[parameter.kind])
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts.add(subject, "position", position)
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            facts.add(subject, "default", plain(_default(owner, parameter)))
    if required:
        facts.add(name, "requires", sorted(required))


def _default(owner: Any, parameter: inspect.Parameter) -> Any:
    """Give a parameter's default, calling a dataclass's factory for it if need be."""
    field = getattr(owner, "__dataclass_fields__", {}).get(parameter.name)
    return field_default(field) if field else parameter.default
