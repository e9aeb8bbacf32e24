"""What a report says, apart from the form that it is written in. Every string is plain text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

import fabtir
from fabtir.text.zones import Zone

CellValue = str | int | float | datetime | None
TableRow = Sequence[CellValue]
# `words` may wrap, unlike `text`. A `percent` is held as a fraction. `page.show` has the digits.
Style = Literal["text", "words", "number", "uncertainty", "exact", "percent", "marks", "verdict"]

# The marks that change what a figure may be used for.
WARNINGS = {
    "simulated": "Readings come from a simulated instrument. These are not real emissions.",
    "modelled": (
        "Concentrations rest on modelled reference spectra, not measured ones, "
        "and are not fit for compliance."
    ),
    "vendor": (
        "Concentrations are a vendor's own. fabtir did not compute them, "
        "and cannot trace them to a spectrum."
    ),
    "replayed": "Readings were replayed from files, not measured at the times shown.",
}
NO_GWP = "no GWP"
NONE_IN_PERIOD = "None in this period."


class Column(NamedTuple):
    """A column's heading, and how its values are shown."""

    title: str
    style: Style = "text"
    last_in_csv: bool = False  # for one that came after a release: a program may read by position


GAS = Column("Gas", "words")
COVERAGE = Column("Coverage", "percent")
MARKS = Column("Marks", "marks")


@dataclass(frozen=True)
class ReportTable:
    """A table on the page, a sheet of the workbook, or a block of the CSV."""

    id: str  # the name of its sheet, and what a caller asks for
    title: str
    columns: Sequence[Column]
    rows: Sequence[TableRow]
    total: TableRow | None = None
    note: str = ""
    if_empty: str = NONE_IN_PERIOD
    counted: str = ""  # of a table of emissions: before abatement, or after it

    @property
    def heading(self) -> str:
        return f"{self.title}, {self.counted}" if self.counted else self.title


class Bar(NamedTuple):
    """One total in a chart. `uncertainty` is the length of its whisker on either side."""

    label: str
    measured: float
    estimated: float
    uncertainty: float

    @property
    def total(self) -> float:
        return self.measured + self.estimated


@dataclass(frozen=True)
class ReportChart:
    """A bar chart, in order of time or else ranked. Only the page shows charts."""

    title: str
    bars: Sequence[Bar]
    over_time: bool = False


@dataclass(frozen=True)
class ReportTrace:
    """A level against time, with shaded and labelled spans. Only the page shows it.

    Each of `steps` is a start, an end and the level between them, with times in POSIX seconds.
    """

    title: str
    start: datetime
    end: datetime
    steps: Sequence[tuple[float, float, float]]
    spans: Sequence[tuple[datetime, datetime, str]] = ()


@dataclass(frozen=True)
class Section:
    """A numbered heading, its opening paragraphs (`text`), and its charts and tables."""

    title: str
    parts: Sequence[ReportChart | ReportTrace | ReportTable]
    text: Sequence[str] = ()


class Headline(NamedTuple):
    """A figure that stands large at the top of the page, with `detail` below it."""

    label: str
    value: CellValue
    style: Style
    detail: str


@dataclass(frozen=True)
class ReportDocument:
    """A whole report. `notice` is said in every report of its kind; `cautions` are its own."""

    name: str  # of the file: ours, never a user's text
    title: str
    site: str
    zone: Zone
    start: datetime
    end: datetime
    made_at: datetime
    marks: Sequence[str]
    notice: Sequence[str]
    figures: Sequence[Headline]
    cautions: Sequence[str]
    sections: Sequence[Section]
    version: str = fabtir.__version__
    filing_notes: Sequence[str] = ()  # on the closed periods that its range touches
    differs_from_filing: bool = False

    @property
    def warnings(self) -> dict[str, str]:
        return {mark: text for mark, text in WARNINGS.items() if mark in self.marks}

    @property
    def stamp(self) -> str:
        """The warning for every page and sheet; empty if there is nothing to warn of."""
        stamps = ["NO LONGER AS FILED"] if self.differs_from_filing else []
        if self.warnings:
            stamps.append(f"CONTAINS {' / '.join(self.warnings).upper()} DATA")
        return ". ".join(stamps)

    @property
    def tables(self) -> list[ReportTable]:
        """The summary, which a page shows as its front matter, and then each section's tables."""
        tables = [self._summary()]
        for section in self.sections:
            tables += [part for part in section.parts if isinstance(part, ReportTable)]
        return tables

    def _summary(self) -> ReportTable:
        rows: list[TableRow] = [
            ("Report", self.title),
            ("Site", self.site),
            ("From", self.start),
            ("To (exclusive)", self.end),
            ("Time zone", self.zone.key),
            ("Made at", self.made_at),
            ("fabtir version", self.version),
        ]
        rows += [(mark.upper(), text) for mark, text in self.warnings.items()]
        rows += [(raw_title(figure.label, figure.style), figure.value) for figure in self.figures]
        rows += [("Notice", text) for text in self.notice]
        rows += [("Closed period", text) for text in self.filing_notes]
        rows += [("Caution", text) for text in self.cautions]
        for section in self.sections:
            rows += [(section.title, text) for text in section.text]
        return ReportTable("summary", "Summary", [Column("Item"), Column("Value", "words")], rows)


def raw_title(title: str, style: Style) -> str:
    """The title of a value that is written as it is held, where 0.95 must not read as 0.95 %."""
    return f"{title} (fraction)" if style == "percent" else title


def tonnes(mass_kg: float | None) -> float | None:
    return None if mass_kg is None else mass_kg / 1000


def expanded(sigma: float | None) -> float | None:
    """The expanded uncertainty U: the half-width of an interval of about 95 %."""
    return None if sigma is None else 2 * sigma


def listed(marks: Iterable[str]) -> str:
    """The cell of a column of the style `marks`."""
    return " ".join(marks)
