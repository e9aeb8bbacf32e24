"""A range as the commands take it: a period, or ends that may be plain dates."""

from datetime import datetime
from typing import Annotated, TypeVar

from pydantic import Field, TypeAdapter, ValidationError, WithJsonSchema

from fabtir.api.emissions import RulesQuery
from fabtir.bodies import Question, Time
from fabtir.text.times import When, ends_of, to_date
from fabtir_gateway.context import Gateway

_Query = TypeVar("_Query", bound=RulesQuery)

_TIME = TypeAdapter[datetime](Time)
_COMPACT_DATE_LENGTH = len("20260301")
_WRITTEN_AS = [{"type": "string", "format": "date-time"}, {"type": "string"}]
_End = Annotated[str, Field(max_length=100), WithJsonSchema({"anyOf": _WRITTEN_AS})]


class AskedRange(Question):
    """Takes the place of a query's `start` and `end`. With nothing given, the year to date."""

    start: _End | None = Field(default=None, examples=["2026-01-01"])
    """RFC 3339. A date, or a time without a zone, is the site's."""
    end: _End | None = Field(default=None, examples=["2027-01-01"])
    """Exclusive. Now, if left out."""
    period: str | None = Field(default=None, max_length=100)
    """In place of `start` and `end`: 2026, 2026-Q1, 2026-03 or 2026-03-14, in the site's zone."""

    def as_query(self, kind: type[_Query], gateway: Gateway) -> _Query:
        """The query that this stands for, with its two instants."""
        start, end = ends_of(self.period, _parsed(self.start), _parsed(self.end))
        # Two instants stay as they are, since they may lie further out than a date may.
        if not (isinstance(start, datetime) and isinstance(end, datetime)):
            start, end = to_date(start, end or gateway.clock.now(), gateway.history.zone)
        others = self.model_dump(include=set(kind.model_fields))
        return kind.model_validate(others | {"start": start, "end": end})


def _parsed(text: str | None) -> When | None:
    """An instant if the text is one for every route, or else the text, for `to_date` to read."""
    if text is None or len(text) <= _COMPACT_DATE_LENGTH:  # not to be taken for seconds since 1970
        return text
    try:
        return _TIME.validate_python(text)
    except ValidationError:
        return text
