"""Every body of the API, and every type of the client's calls, is a name in `fabtir.api`."""

import inspect
import re
import typing

import pytest
from pydantic import TypeAdapter

import fabtir
from fabtir import api
from fabtir_gateway.app import create_app

CALLS = [
    name
    for name, _ in inspect.getmembers(fabtir.Client, inspect.isfunction)
    if not name.startswith("_")
]


def exported(name):
    assert name in api.__all__
    return getattr(api, name)


def classes_in(annotation):
    if isinstance(annotation, type):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def fields_of(body):
    schema = TypeAdapter(body).json_schema(mode="serialization")
    return schema["properties"].keys()


def test_every_schema_of_the_openapi_document_is_exported_under_its_name():
    schemas = create_app(None).openapi()["components"]["schemas"]
    assert {"Emissions", "Check", "Page_Reading_"} <= schemas.keys()
    for name, schema in schemas.items():
        page = re.fullmatch(r"Page_(\w+)_", name)
        body = api.Page[exported(page[1])] if page else exported(name)
        # The fields tell apart two classes that share a name.
        assert fields_of(body) == schema["properties"].keys(), name


@pytest.mark.parametrize("call", CALLS)
def test_every_type_of_a_call_is_exported(call):
    for annotation in typing.get_type_hints(getattr(fabtir.Client, call)).values():
        for class_ in classes_in(annotation):
            if class_.__module__.startswith("fabtir"):
                assert exported(class_.__name__) is class_


def test_the_bodies_outside_the_openapi_schemas_are_exported():
    assert {"Problem", "LiveMessage", "Notification"} <= set(api.__all__)
