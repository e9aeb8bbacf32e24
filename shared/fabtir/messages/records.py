"""Shapes shared by the requests that the gateway forwards to the calibrator."""

from datetime import UTC, datetime
from typing import Annotated, Generic, TypeVar

from pydantic import AfterValidator, AwareDatetime, Field

from fabtir.messages.base import Message, Part
from fabtir.names import Text

MAX_PAGE = 1000

_Value = TypeVar("_Value")


def _plausible_time(time: datetime) -> datetime:
    if not 1970 <= time.year < 2200:
        raise ValueError("must lie between the years 1970 and 2199")
    return time.astimezone(UTC)


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty: the audit log keeps it")
    return text.strip()


Time = Annotated[AwareDatetime, AfterValidator(_plausible_time)]
Reason = Annotated[Text, Field(min_length=1, max_length=1000), AfterValidator(_not_blank)]


class Answer(Message, Generic[_Value]):
    """A reply that holds one value, which the gateway passes on as it stands."""

    value: _Value


class Listing(Part, Generic[_Value]):
    items: list[_Value]
    next_cursor: str | None = None  # give it as `cursor` for the next page


class Paging(Part):
    limit: int = Field(default=100, ge=1, le=MAX_PAGE)
    cursor: str | None = Field(default=None, pattern=r"^[0-9]{1,18}$")
