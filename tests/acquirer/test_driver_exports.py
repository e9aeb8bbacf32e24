"""A third party's driver needs to import from `fabtir_acquirer.driver` alone."""

import ast
import inspect
import typing

from fabtir_acquirer import driver
from tests.docs.pages import examples

EXPORTED = [getattr(driver, name) for name in driver.__all__]
# A driver only reads the site file's tables, so it never has to name the types of their parts.
SITE_FILE_TABLES = (driver.Site, driver.Instrument, driver.Table)


def annotations_of(cls):
    """Those of its attributes, its constructor and its public methods."""
    yield from typing.get_type_hints(cls).values()
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            yield from typing.get_type_hints(method).values()


def our_classes_in(annotation):
    """The classes of fabtir that an annotation names, however deeply nested."""
    # The parameters of a Callable come as a plain list.
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    for part in parts:
        yield from our_classes_in(part)
    if inspect.isclass(annotation) and annotation.__module__.startswith("fabtir"):
        yield annotation


def test_every_type_in_a_drivers_signatures_is_exported():
    named = set()
    for exported in EXPORTED:
        if inspect.isclass(exported) and exported not in SITE_FILE_TABLES:
            for annotation in annotations_of(exported):
                named.update(our_classes_in(annotation))
    assert {driver.Batch, driver.Optics, driver.Signals, driver.Table} <= named
    assert [cls for cls in named if cls not in EXPORTED] == []


def test_the_manuals_example_imports_from_that_module_alone():
    (code,) = examples("contributing.md", "python")
    modules = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom):
            modules.add(node.module)
        elif isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
    ours = {module for module in modules if module.startswith("fabtir")}
    assert ours == {"fabtir_acquirer.driver"}
