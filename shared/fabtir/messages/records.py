"""Shapes shared by the requests that the gateway forwards to the calibrator."""

from typing import Annotated, Generic, TypeVar

from pydantic import AfterValidator, Field

from fabtir.bodies import Question
from fabtir.messages.base import Message
from fabtir.text.names import Text

_Content = TypeVar("_Content")


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty: the audit log keeps it")
    return text.strip()


# Why a person made a change.
Reason = Annotated[Text, Field(min_length=1, max_length=1000), AfterValidator(_not_blank)]


class Value(Message, Generic[_Content]):
    """A reply that holds one value, which the gateway passes on as it stands."""

    value: _Content


class Paging(Question):
    """Which page of a list to give, and how many items it may have."""

    limit: int = Field(default=100, ge=1, le=1000)
    # A row's number. With 18 digits at most, it fits PostgreSQL's bigint.
    cursor: str | None = Field(
        default=None, pattern=r"^[0-9]{1,18}$", description="The last page's `next_cursor`"
    )
