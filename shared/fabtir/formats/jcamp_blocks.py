"""JCAMP-DX's structure: labelled records, grouped in blocks."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import jcamp_tables
from fabtir.formats.document import MAX_SPECTRA, check_count
from fabtir.spectroscopy.data import Floats
from fabtir.text.decoding import plain
from fabtir.text.wording import excerpt

_TABLES = ("XYDATA", "XYPOINTS", "DATATABLE", "PEAKTABLE", "PEAKASSIGNMENTS")
_MAX_LABELS = 10_000


@dataclass
class Block:
    """One spectrum's records. Labels are in upper case, without the spaces, dashes and slashes that do not count."""

    labels: dict[str, str] = field(default_factory=dict)
    form: str = ""  # the table's label and variables, such as XYDATA(X++(Y..Y))
    table: list[tuple[int, str]] = field(default_factory=list)

    def number(self, label: str, default: float | None = None) -> float:
        text = self.labels.get(label, "").partition("\n")[0]
        if not text:
            if default is None:
                raise InputError(f"##{label} is missing")
            return default
        try:
            value = float(text.replace(",", ".").replace(" ", ""))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"##{label} is {excerpt(text)}, which is not a number")
        return value

    def points(self) -> tuple[Floats, Floats]:
        """The table's x and y values, in the file's own units and order."""
        count = check_count(self.number("NPOINTS"), "##NPOINTS")
        if sum(len(line) for _, line in self.table) > 100 * count:
            raise InputError(
                f"corrupt: the table is far too long for the {count} points of NPOINTS"
            )
        x_factor, y_factor = self.number("XFACTOR", 1.0), self.number("YFACTOR", 1.0)
        if not y_factor:
            raise InputError("##YFACTOR is 0")
        if "++" not in self.form:
            x, y = jcamp_tables.pairs(self.table, count)
            return x * x_factor, y * y_factor
        # DELTAX is often rounded or wrong, so the axis comes from its ends.
        axis = jcamp_tables.Axis(self.number("FIRSTX"), self.number("LASTX"), count, x_factor)
        y = jcamp_tables.ordinates(self.table, axis) * y_factor
        self._check_scale(y)
        return np.linspace(axis.first, axis.last, count), y

    def _check_scale(self, y: Floats) -> None:
        """Catch a wrong YFACTOR. Programs round these labels, leave them 0 or give percent, so one must fit loosely."""
        first, high, low = (self._loose_number(label) for label in ("FIRSTY", "MAXY", "MINY"))
        top = np.abs(y[np.isfinite(y)]).max(initial=0)
        claims = [(first, y[0]), (first / 100, y[0]), (max(abs(high), abs(low)), top)]
        if first and all(abs(stated - found) > 0.05 * top for stated, found in claims):
            raise InputError(
                f"corrupt: ##FIRSTY is {first:g}, but the table and ##YFACTOR give {y[0]:g}"
            )

    def _loose_number(self, label: str) -> float:
        try:
            return self.number(label)
        except InputError:
            return 0.0


def split(text: str) -> list[Block]:
    """Every block in the file, in order. Each page of an NTUPLES table becomes a block."""
    blocks: list[Block] = []
    unfinished: list[Block] = []
    pages = 0
    for label, value, rest in _records(text):
        if not unfinished and label == "END":
            continue
        if not unfinished or (label == "TITLE" and "TITLE" in unfinished[-1].labels):
            unfinished.append(Block())
            blocks.append(unfinished[-1])
        block = unfinished[-1]
        if label == "END":
            unfinished.pop()
        elif label == "DATATABLE":
            blocks.append(_page(block, value, rest))
            pages += 1
        elif label in _TABLES:
            if not block.form or label == "XYDATA":
                block.form, block.table = label + value.upper().replace(" ", ""), rest
        elif label:
            block.labels[label] = "\n".join([value, *(line for _, line in rest)]).strip()
        if len(blocks) > MAX_SPECTRA or len(block.labels) > _MAX_LABELS:
            raise InputError(
                f"has more than the limit of {MAX_SPECTRA:,} blocks, or of {_MAX_LABELS:,} labels in one"
            )
    # Some programs leave out the END of the outermost block; its count then shows that nothing is lost.
    if unfinished and not (
        len(unfinished) == 1 and 0 < unfinished[0].number("BLOCKS", 0) < len(blocks) - pages
    ):
        raise InputError("truncated: ##END= is missing")
    return blocks


def _records(text: str) -> list[tuple[str, str, list[tuple[int, str]]]]:
    """Each record's label, the rest of its line, and the lines that continue it."""
    records: list[tuple[str, str, list[tuple[int, str]]]] = []
    for number, whole in enumerate(text.split("\n"), start=1):
        line = plain(whole.partition("$$")[0]).strip()
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            records.append((re.sub(r"[\s/_-]", "", label).upper(), value.strip(), []))
        elif line and records:
            records[-1][2].append((number, line))
    return records


def _page(block: Block, value: str, table: list[tuple[int, str]]) -> Block:
    """An NTUPLES page, with its variables' attributes under the labels that a simple block has."""
    form = value.upper().replace(" ", "")
    symbols = [symbol.strip() for symbol in block.labels.get("SYMBOL", "").upper().split(",", 50)]
    named = re.match(r"\((\w+)\+\+\((\w+)\.\.|\((\w)(\w)\.\.", form)
    if not named or not set(variables := [name for name in named.groups() if name]) <= set(symbols):
        raise InputError(f"the table {excerpt(value)} does not fit ##SYMBOL")
    x, y = map(symbols.index, variables)

    def attribute(label: str, position: int) -> str:
        return "".join(block.labels.get(label, "").split(",", 50)[position : position + 1]).strip()

    labels = {
        "TITLE": block.labels.get("PAGE", ""),
        "DATATYPE": block.labels.get("DATATYPE", ""),
        "NPOINTS": block.labels.get("NPOINTS") or attribute("VARDIM", x),
        "FIRSTX": attribute("FIRST", x),
        "LASTX": attribute("LAST", x),
    }
    for name, position in (("X", x), ("Y", y)):
        labels |= {
            f"{name}UNITS": attribute("UNITS", position),
            f"{name}FACTOR": attribute("FACTOR", position),
        }
    return Block(labels, ("PEAKTABLE" if "PEAKS" in form else "XYDATA") + form, table)
