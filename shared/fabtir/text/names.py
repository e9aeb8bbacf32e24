"""The types of ids and of free text.

Ids go into subjects, URLs and file names, so they are narrow. Free text goes in a `name`.
"""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, WithJsonSchema

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
_ID = re.compile(ID_PATTERN)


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
