"""Exhaust runs from tools, through abatement units, to stacks. A point is a place on that way."""

from typing import Any, Literal, Self

from pydantic import model_validator

from fabtir.config.tomlfile import Table
from fabtir.flow import Flow
from fabtir.text.names import Id, Name


class Named(Table):
    id: Id
    name: Name = ""

    @model_validator(mode="before")
    @classmethod
    def _name_from_id(cls, data: Any) -> Any:
        unnamed = (
            isinstance(data, dict) and not data.get("name") and isinstance(data.get("id"), str)
        )
        return {**data, "name": data["id"]} if unnamed else data


class Stack(Named):
    pass


class Abatement(Named):
    stack: Id | None = None


class Tool(Named):
    """Its exhaust goes to an abatement unit, straight to a stack, or, with neither, out of the building."""

    abatement: Id | None = None
    stack: Id | None = None

    @model_validator(mode="after")
    def _one_way_out(self) -> Self:
        if self.abatement and self.stack:
            raise ValueError(
                "give `abatement` or `stack`, not both; an abatement unit names its own stack"
            )
        return self


class Point(Named):
    tool: Id | None = None
    abatement: Id | None = None
    side: Literal["inlet", "outlet"] | None = None
    stack: Id | None = None
    flow: Flow | None = (
        None  # used as it stands, unless the instrument reads the flow from the plant
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(place is not None for place in (self.tool, self.abatement, self.stack)) != 1:
            raise ValueError("give exactly one of `tool`, `abatement` and `stack`")
        if (self.abatement is None) != (self.side is None):
            raise ValueError('`abatement` and `side` ("inlet" or "outlet") go together')
        return self
