"""The types of ids and of free text.

Ids go into subjects, URLs and file names, so they are narrow. Free text goes in a `name`.
"""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
_ID = re.compile(ID_PATTERN)
# Any comma but one between the places in a chemical name, as in hexafluoro-1,3-butadiene.
_SEPARATOR = re.compile(
    r"""(?<![1-9]), | (?<=[A-Za-z0-9][1-9]),  # after anything but a lone digit
    | (?<=-\d\d-\d),  # after a CAS number
    | ,(?![1-9][,-])  # before anything but a lone digit""",
    re.VERBOSE,
)


def split_names(text: str) -> list[str]:
    """The names in a text that separates them by commas."""
    return [name.strip() for name in _SEPARATOR.split(text) if name.strip()]


def _split_each(values: object) -> object:
    if not isinstance(values, list):
        return values
    names = [name for value in values for name in split_names(str(value))]
    return names or values  # an empty filter is a mistake, and must not widen the answer


def _check_id(value: str) -> str:
    if not _ID.fullmatch(value):
        raise ValueError(
            "must be 1 to 64 letters, digits, '-' or '_', and start with a letter or digit"
        )
    return value


def _check_text(value: str) -> str:
    if "\0" in value:  # PostgreSQL cannot store it
        raise ValueError("must not hold a NUL character")
    return value


Id = Annotated[
    str, AfterValidator(_check_id), WithJsonSchema({"type": "string", "pattern": ID_PATTERN})
]
Name = Annotated[str, Field(max_length=200), AfterValidator(_check_text)]
Text = Annotated[str, Field(max_length=4000), AfterValidator(_check_text)]
# Lets one parameter of a list hold several values, as in `gas=CF4,C2F6`.
COMMA_LIST = BeforeValidator(_split_each)
GasNames = Annotated[list[Name], Field(max_length=200), COMMA_LIST]
Ids = Annotated[list[Id], Field(max_length=1000), COMMA_LIST]
