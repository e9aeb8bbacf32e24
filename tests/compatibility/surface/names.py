"""Finds the Python names that are public today, each as `module:name` or as a bare module.

Only the writing of a snapshot needs this. A check looks up the names that its snapshot holds.
"""

import ast
import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from types import ModuleType

from tests.compatibility.surface.facts import ROOT

# What the public names take or hand out, or are there for.
_REACHED = (
    "fabtir.analysis:Background",
    "fabtir.analysis:Candidate",
    "fabtir.analysis:Concentration",
    "fabtir.analysis:Curves",
    "fabtir.clock:Clock",
    "fabtir.formats.results:read_results",
    "fabtir.methods:MethodDefinition",
    "fabtir.site:Site",
    "fabtir.site.instrument:Instrument",
    "fabtir.spectroscopy.data:Absorber",
    "fabtir.spectroscopy.data:Spectrum",
    "fabtir_acquirer.plant:Plant",
    "fabtir_acquirer.plant:Route",
    "fabtir_acquirer.plant:Signals",
    "fabtir_acquirer.simulator:Run",
)
_IMPORT = re.compile(r"^\s*from (fabtir[\w.]*) import (\([^)]*\)|.+)", re.MULTILINE)
_DOTTED = re.compile(r"\bfabtir(?:_[a-z]+)?(?:\.[A-Za-z]\w*)+")


def public_names() -> set[str]:
    package = importlib.import_module("fabtir")
    names = {"fabtir", *_REACHED, *_in_the_manual()}
    names |= {f"fabtir:{name}" for name in package.__all__}

    driver = importlib.import_module("fabtir_acquirer.driver")
    for module in (driver, *modules_of("fabtir.api")):
        names |= {f"{module.__name__}:{name}" for name in _own_names(module)}
    for module in modules_of("fabtir.messages"):
        classes = [name for name in _own_names(module) if inspect.isclass(getattr(module, name))]
        names |= {f"{module.__name__}:{name}" for name in classes}
    return names


def modules_of(package_name: str) -> Iterator[ModuleType]:
    """Import a package, and each public module in it."""
    package = importlib.import_module(package_name)
    yield package
    for found in pkgutil.walk_packages(package.__path__, f"{package_name}."):
        if "._" not in found.name:
            yield importlib.import_module(found.name)


def _own_names(module: ModuleType) -> set[str]:
    """List what a module defines or exports, but not what it merely imports."""
    names = set(getattr(module, "__all__", ()))
    if not inspect.getsourcefile(module):
        return names
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names |= {target.id for target in targets if isinstance(target, ast.Name)}
    return {name for name in names if not name.startswith("_")}


def _in_the_manual() -> Iterator[str]:
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text = page.read_text(encoding="utf-8")
        for module, imported in _IMPORT.findall(text):
            for entry in imported.strip("()").split(","):
                yield from (f"{module}:{name}" for name in entry.split()[:1])
        for dotted in _DOTTED.findall(text):
            if name := _as_name(dotted):
                yield name


def _as_name(dotted: str) -> str | None:
    """Split a dotted name after its module. `None` if it is something else, such as a subject."""
    module, *rest = dotted.split(".")
    for word in rest:
        try:
            importlib.import_module(f"{module}.{word}")
        except ModuleNotFoundError:
            return f"{module}:{word}" if hasattr(importlib.import_module(module), word) else None
        module = f"{module}.{word}"
    return module
