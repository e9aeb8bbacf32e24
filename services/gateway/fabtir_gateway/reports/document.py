"""What a report says, apart from the form that it is written in. Every string in it is plain text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from importlib.metadata import version
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

CellValue = str | int | float | datetime | None
Style = Literal["text", "words", "number", "uncertainty", "exact", "percent", "marks", "verdict"]

# The marks that change what a figure may be used for.
WARNINGS = {
    "simulated": "Readings come from a simulated instrument. These are not real emissions.",
    "modelled": "Concentrations rest on modelled reference spectra, not measured ones, and are not fit for compliance.",
    "vendor": "Concentrations are a vendor's own. fabtir did not compute them, and cannot trace them to a spectrum.",
    "replayed": "Readings were replayed from files, not measured at the times shown.",
}


class Column(NamedTuple):
    title: str
    style: Style = "text"  # `words` may wrap; a `percent` is held as a fraction


@dataclass(frozen=True)
class ReportTable:
    id: str  # the name of its sheet, and what a caller asks for
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[CellValue]]
    total: Sequence[CellValue] | None = None
    note: str = ""
    if_empty: str = "None in this period."


class Bar(NamedTuple):
    label: str
    measured: float
    estimated: float
    uncertainty: float


@dataclass(frozen=True)
class ReportChart:
    title: str
    bars: Sequence[Bar]
    over_time: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[ReportChart | ReportTable]
    text: Sequence[str] = ()


class Headline(NamedTuple):
    label: str
    value: CellValue
    style: Style
    detail: str


@dataclass(frozen=True)
class ReportDocument:
    name: str  # of the file: ours, never a user's text
    title: str
    site: str
    zone: ZoneInfo
    start: datetime
    end: datetime
    made_at: datetime
    marks: Sequence[str]
    notice: Sequence[str]
    figures: Sequence[Headline]
    cautions: Sequence[str]
    sections: Sequence[Section]
    version: str = field(default_factory=lambda: version("fabtir"))

    @property
    def warnings(self) -> dict[str, str]:
        return {mark: text for mark, text in WARNINGS.items() if mark in self.marks}

    @property
    def stamp(self) -> str:
        """For every page and sheet; empty if there is nothing to warn of."""
        return f"CONTAINS {' / '.join(self.warnings).upper()} DATA" if self.warnings else ""

    @property
    def tables(self) -> list[ReportTable]:
        """The summary, which a page shows as its front matter, and then each section's tables."""
        rows: list[Sequence[CellValue]] = [
            ("Report", self.title),
            ("Site", self.site),
            ("From", self.start),
        ]
        rows += [
            ("To (exclusive)", self.end),
            ("Time zone", self.zone.key),
            ("Made at", self.made_at),
        ]
        rows += [
            ("fabtir version", self.version),
            *((mark.upper(), text) for mark, text in self.warnings.items()),
        ]
        rows += [(f.label + " (fraction)" * (f.style == "percent"), f.value) for f in self.figures]
        rows += [
            *(("Notice", text) for text in self.notice),
            *(("Caution", text) for text in self.cautions),
        ]
        rows += [(section.title, text) for section in self.sections for text in section.text]
        summary = ReportTable(
            "summary", "Summary", (Column("Item"), Column("Value", "words")), rows
        )
        return [
            summary,
            *(
                part
                for section in self.sections
                for part in section.parts
                if isinstance(part, ReportTable)
            ),
        ]


def tonnes(mass_kg: float | None) -> float | None:
    return None if mass_kg is None else mass_kg / 1000


def expanded(sigma: float | None) -> float | None:
    """The half-width of an interval of about 95 %."""
    return None if sigma is None else 2 * sigma


def listed(marks: Iterable[str]) -> str:
    return " ".join(marks)
