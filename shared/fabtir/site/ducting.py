"""Exhaust runs from tools, through abatement units, to stacks. A point is a place on that way."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.flow import StatedFlow
from fabtir.text.names import Id, Name


class Named(Table):
    """An entry that others refer to by its `id`, and that people see by its `name`."""

    id: Id
    name: Name = ""  # empty: the id

    @model_validator(mode="before")
    @classmethod
    def _name_from_id(cls, data: Any) -> Any:
        if isinstance(data, dict) and not data.get("name") and isinstance(data.get("id"), str):
            return {**data, "name": data["id"]}
        return data


class Stack(Named):
    """Where exhaust leaves the building."""


class Abatement(Named):
    """A unit that treats the exhaust of tools."""

    stack: Id | None = None  # the one that it leads to


class Tool(Named):
    """A process tool.

    Its exhaust goes to an abatement unit, straight to a stack, or, with neither, out of the
    building.
    """

    abatement: Id | None = None
    stack: Id | None = None
    # Its part of what leaves its abatement unit, where that serves other tools too.
    outlet_share: float | None = Field(default=None, ge=0, le=1)
    # Its part of what leaves its stack, for a gas that nothing nearer measures after abatement.
    stack_share: float | None = Field(default=None, ge=0, le=1)

    @model_validator(mode="after")
    def _one_way_out(self) -> Self:
        if self.abatement and self.stack:
            raise ValueError(
                "give `abatement` or `stack`, not both; an abatement unit names its own stack"
            )
        return self


class Point(Named):
    """Where gas is drawn: at a tool, on one side of an abatement unit, or in a stack."""

    tool: Id | None = None
    abatement: Id | None = None
    side: Literal["inlet", "outlet"] | None = None  # of the abatement unit
    stack: Id | None = None
    # The exhaust's flow, unless the instrument reads it from the plant. With none there is no mass.
    flow: StatedFlow | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(place is not None for place in (self.tool, self.abatement, self.stack)) != 1:
            raise ValueError("give exactly one of `tool`, `abatement` and `stack`")
        if (self.abatement is None) != (self.side is None):
            raise ValueError('`abatement` and `side` ("inlet" or "outlet") go together')
        return self
