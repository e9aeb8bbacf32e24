"""What the columns of a CSV file of runs mean, from their titles."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.gases import Gas, find_gas, get_gas
from fabtir.text.wording import excerpt

NEEDED_ROLES = ("id", "tool", "start", "end")

_MAX_TITLE_LENGTH = 100  # far past any real one: it bounds what is matched and what is echoed
# Role -> its titles, in lower case and without spaces, underscores and hyphens.
_ROLES = {
    "id": ("run", "runid", "id"),
    "tool": ("tool", "toolid"),
    "start": ("start", "starttime", "started", "begin"),
    "end": ("end", "endtime", "ended", "stop"),
    "recipe": ("recipe", "recipeid", "recipename"),
    "process": ("process", "processtype"),
    "gas": ("gas",),
}
# A title that ends in a unit, such as `CF4 (g)`, `cf4_kg`, `NF3 flow [sccm]` or `g`.
_AMOUNT = re.compile(
    r"(?:(?P<name>.*?)[\s_(\[/]+)?(?P<unit>kg|mg|g|sl|scc|slm|sccm)[)\]]?", re.IGNORECASE
)
# A word before or after a gas's name that is no part of it.
_FEED_WORD = re.compile(r"^(feed|amount|mass|flow)($|[\s_]+)|[\s_]+(feed|flow)$", re.IGNORECASE)
# The inert gases are not listed, and a formula is case-sensitive.
_INERT = {
    formula.casefold(): formula for formula in ("Ar", "He", "Kr", "Xe", "N2", "O2", "H2", "Cl2")
}

_KG = {"kg": 1.0, "g": 1e-3, "mg": 1e-6}
_LITRES = {"sl": 1.0, "scc": 1e-3}
_LITRES_PER_MINUTE = {"slm": 1.0, "sccm": 1e-3}
_MOL_PER_LITRE = Flow(slm=60).mol_per_s  # flow controllers refer to 0 °C and 1 atm


class FeedColumn(NamedTuple):
    """A column of the amounts that were fed."""

    gas: Gas | None  # `None` if each row names its own, in the column `gas`
    unit: str

    def kg_per_unit(self, gas: Gas, run_minutes: float) -> float:
        """The mass that a cell of 1 stands for. A flow is taken to last throughout the run."""
        if self.unit in _KG:
            return _KG[self.unit]
        if self.unit in _LITRES:
            litres = _LITRES[self.unit]
        else:
            litres = _LITRES_PER_MINUTE[self.unit] * run_minutes
        return litres * _MOL_PER_LITRE * gas.molar_mass_g_per_mol / 1000


@dataclass
class Header:
    """The columns of a file, which are numbered from 0."""

    titles: list[str]
    roles: dict[str, int] = field(default_factory=dict)  # a key of `_ROLES` -> its column
    feeds: dict[int, FeedColumn] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)  # titles


def is_header(titles: Iterable[str], given: Iterable[str] = ()) -> bool:
    """Whether a line with these cells has every column that a run needs, but for those `given`."""
    return {*map(_role, titles), *given}.issuperset(NEEDED_ROLES)


def read_header(titles: list[str]) -> Header:
    """Give each column its meaning. Raises `InputError` where that is in doubt."""
    header = Header(titles)
    for column, title in enumerate(titles):
        if role := _role(title):
            first = header.roles.setdefault(role, column)
            if first != column:
                raise InputError(f"the columns {titles[first]!r} and {title!r} mean the same")
        elif feed := _feed_column(title):
            if any(feed.gas == other.gas for other in header.feeds.values()):
                raise InputError(f"the column {title!r} gives a feed that another column has given")
            header.feeds[column] = feed
        elif _names_a_gas(title):
            # Ignoring it would store the run without that feed.
            units = ", ".join([*_KG, *_LITRES, *_LITRES_PER_MINUTE])
            raise InputError(f"the column {excerpt(title)} needs a unit: one of {units}")
        elif title:
            header.ignored.append(title[:_MAX_TITLE_LENGTH])
    _check_layout(header)
    return header


def fed_gas(name: str) -> Gas:
    """The gas that a title or a cell names. Raises `InputError` if it is not known."""
    return get_gas(_INERT.get(name.casefold(), name[:_MAX_TITLE_LENGTH]))


def _role(title: str) -> str | None:
    spelling = re.sub(r"[\s_-]", "", title).casefold()
    return next((role for role, spellings in _ROLES.items() if spelling in spellings), None)


def _feed_column(title: str) -> FeedColumn | None:
    if len(title) >= _MAX_TITLE_LENGTH:
        return None
    match = _AMOUNT.fullmatch(title)
    if match is None:
        return None
    name = _FEED_WORD.sub("", match["name"] or "")
    return FeedColumn(fed_gas(name) if name else None, match["unit"].lower())


def _names_a_gas(title: str) -> bool:
    first_word = re.split(r"[\s_(\[/]", _FEED_WORD.sub("", title))[0]
    return find_gas(first_word) is not None


def _check_layout(header: Header) -> None:
    """With a column `gas` there must be one feed, which names no gas. Without it, each must."""
    unnamed = sum(feed.gas is None for feed in header.feeds.values())
    if "gas" not in header.roles and unnamed == 0:
        return
    if "gas" in header.roles and len(header.feeds) == 1 and unnamed == 1:
        return
    raise InputError(
        "give either a column for each gas, such as `CF4 (g)`, "
        "or the two columns `gas` and `feed (g)`"
    )
