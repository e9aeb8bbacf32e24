"""Cursor paging. A cursor is the sort key of a page's last item, so rows that arrive meanwhile shift nothing."""

import base64
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import Field, TypeAdapter
from pydantic_core import to_json

from fabtir.bodies import Page, Question
from fabtir.errors import InputError

MAX_PAGE = 1000

Serial = Annotated[int, Field(ge=0, lt=2**31)]  # for a number in a cursor

_Item = TypeVar("_Item")


class PageQuery(Question):
    """Subclass it with a route's filters, and take it as `Annotated[YourQuery, Query()]`."""

    limit: int = Field(default=100, ge=1, le=MAX_PAGE)
    cursor: str | None = Field(default=None, max_length=1000)
    """The `next_cursor` of the page before."""

    def after(self, key: TypeAdapter[Any]) -> Any:
        """The sort key in the cursor, or `None` for the first page. `key` is like `TypeAdapter(tuple[Time, Id])`."""
        try:
            return (
                key.validate_json(base64.urlsafe_b64decode(self.cursor + "=="))
                if self.cursor
                else None
            )
        except ValueError:
            raise InputError(
                "cursor is not one that this route gave out; leave it out to start again"
            ) from None

    def page(self, items: Sequence[_Item], key: Callable[[_Item], object]) -> Page[_Item]:
        """Fetch `limit + 1` items for this: the last only shows that there are more."""
        if len(items) <= self.limit:
            return Page(items=list(items))
        cursor = base64.urlsafe_b64encode(to_json(key(items[self.limit - 1]))).decode().rstrip("=")
        return Page(items=list(items[: self.limit]), next_cursor=cursor)
