"""Cursor paging.

A cursor is the sort key of a page's last item, so rows that arrive meanwhile shift nothing.
"""

import base64
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar

from fastapi import Path
from pydantic import Field, TypeAdapter
from pydantic_core import to_json

from fabtir.bodies import Page, Question
from fabtir.errors import InputError

MAX_PAGE = 1000  # an answer is built whole in memory

# A row's number, in a cursor or in a path. A greater one would not fit PostgreSQL's `integer`.
Serial = Annotated[int, Field(ge=0, lt=2**31)]
SerialInPath = Annotated[int, Path(ge=1, lt=2**31)]

_Item = TypeVar("_Item")


class PageQuery(Question):
    """Which page of a list is wanted.

    Subclass it with a route's filters, and take it as `Annotated[YourQuery, Query()]`.
    """

    limit: int = Field(default=100, ge=1, le=MAX_PAGE)
    cursor: str | None = Field(default=None, max_length=1000)
    """The `next_cursor` of the page before."""

    def after(self, key: TypeAdapter[Any]) -> Any:
        """The sort key in the cursor, or `None` for the first page.

        `key` is the key's type, like `TypeAdapter(tuple[Time, Id])`.
        """
        if not self.cursor:
            return None
        try:
            # A cursor is given out without its padding, and too much of that does no harm.
            return key.validate_json(base64.urlsafe_b64decode(self.cursor + "=="))
        except ValueError:
            raise InputError(
                "cursor is not one that this route gave out; leave it out to start again"
            ) from None

    def page(self, items: Sequence[_Item], key: Callable[[_Item], object]) -> Page[_Item]:
        """Make the page, with a cursor if there is another.

        Fetch `limit + 1` items for this: the last only shows that there are more.
        """
        if len(items) <= self.limit:
            return Page(items=list(items))
        shown = list(items[: self.limit])
        last_key = to_json(key(shown[-1]))
        cursor = base64.urlsafe_b64encode(last_key).decode().rstrip("=")
        return Page(items=shown, next_cursor=cursor)
