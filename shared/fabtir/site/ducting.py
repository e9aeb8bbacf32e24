"""Exhaust runs from tools, through abatement units, to stacks. A point is a place on that way."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.flow import StatedFlow
from fabtir.text.names import Id, Name


class Named(Table):
    """An entry that others refer to by its `id`, and that people see by its `name`."""

    id: Id = Field(
        description="What other entries and stored readings refer to it by, so do not change it."
    )
    name: Name = Field(default="", description="What people see. If left out, the id.")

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

    stack: Id | None = Field(default=None, description="The stack that it leads to, if any.")


class Tool(Named):
    """A process tool.

    Its exhaust goes to an abatement unit, straight to a stack, or, with neither, out of the
    building.
    """

    abatement: Id | None = Field(
        default=None, description="The abatement unit that its exhaust goes to."
    )
    stack: Id | None = Field(
        default=None,
        description="The stack that its exhaust goes straight to, in place of `abatement`.",
    )
    outlet_share: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description=(
            "Its part of what leaves an abatement unit that serves other tools too, for totals by "
            "tool after abatement. One unit's shares may not add up to more than 1."
        ),
    )
    stack_share: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description=(
            "Its part of what leaves its stack, for a gas that nothing nearer measures after "
            "abatement. One stack's shares may not add up to more than 1."
        ),
    )

    @model_validator(mode="after")
    def _one_way_out(self) -> Self:
        if self.abatement and self.stack:
            raise ValueError(
                "give `abatement` or `stack`, not both; an abatement unit names its own stack"
            )
        return self


class Point(Named):
    """Where gas is drawn: at a tool, on one side of an abatement unit, or in a stack."""

    tool: Id | None = Field(default=None, description="The tool in whose exhaust it is.")
    abatement: Id | None = Field(
        default=None, description="The abatement unit at which it is. It needs `side`."
    )
    side: Literal["inlet", "outlet"] | None = Field(
        default=None, description="Which side of the abatement unit."
    )
    stack: Id | None = Field(default=None, description="The stack in which it is.")
    flow: StatedFlow | None = Field(
        default=None,
        description=(
            "The exhaust's flow there, and not the cell's. A point with no flow, here or from the "
            "plant's controller, gives ppm but no mass."
        ),
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(place is not None for place in (self.tool, self.abatement, self.stack)) != 1:
            raise ValueError("give exactly one of `tool`, `abatement` and `stack`")
        if (self.abatement is None) != (self.side is None):
            raise ValueError('`abatement` and `side` ("inlet" or "outlet") go together')
        return self
