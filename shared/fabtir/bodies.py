"""What the bodies of the API and of NATS's requests are built from: times, pages and errors."""

from datetime import UTC, datetime
from typing import Annotated, Generic, TypeVar

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

_Item = TypeVar("_Item")

# Far outside any real data, and far enough inside `datetime`'s own limits that adding an offset or
# a year to a caller's time cannot overflow.
_EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)
_LATEST = datetime(3000, 1, 1, tzinfo=UTC)

_OFFSET_LENGTH = len("+08:00")
_SHORTEST_WITH_OFFSET = len("2026-03-01T14:30+08:00")


def _restore_plus(value: object) -> object:
    """Mend a time's offset: an unescaped "+08:00" in a URL arrives as " 08:00"."""
    if not isinstance(value, str) or len(value) < _SHORTEST_WITH_OFFSET:
        return value
    local_time = value[:-_OFFSET_LENGTH]
    offset = value[-_OFFSET_LENGTH:]
    return f"{local_time}+{offset[1:]}" if offset.startswith(" ") else value


def _in_utc(time: datetime) -> datetime:
    if not _EARLIEST <= time <= _LATEST:
        raise ValueError(f"must be between the years {_EARLIEST.year} and {_LATEST.year}")
    return time.astimezone(UTC)


# A time that a caller gives: RFC 3339, with its zone.
Time = Annotated[AwareDatetime, BeforeValidator(_restore_plus), AfterValidator(_in_utc)]


class Answer(BaseModel):
    """A response body.

    Unknown fields are ignored, so that a client can read a later release's answers.
    """

    model_config = ConfigDict(extra="ignore", use_attribute_docstrings=True)


class Question(BaseModel):
    """A request body or query.

    An unknown field is a mistake: a misspelt filter must not widen an answer.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Page(Answer, Generic[_Item]):
    """One page of a listing."""

    items: list[_Item]
    next_cursor: str | None = None
    """Pass it as `cursor` for the next page. Null on the last."""


class Problem(Answer):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    title: str = Field(examples=["Unprocessable Entity"])
    status: int = Field(examples=[422])
    detail: str = Field(examples=["query.start = 'yesterday': must be a valid datetime"])
