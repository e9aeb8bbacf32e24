"""JCAMP-DX's structure: labelled records, grouped in blocks."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import jcamp_tables
from fabtir.formats.document import MAX_SPECTRA, check_count
from fabtir.spectroscopy.data import Floats
from fabtir.text.decoding import NumberedLine, numbered_lines, plain
from fabtir.text.wording import excerpt

_TABLES = ("XYDATA", "XYPOINTS", "DATATABLE", "PEAKTABLE", "PEAKASSIGNMENTS")
# The symbols of x and y in an NTUPLES table's form: (X++(Y..Y)) or (XY..XY).
_VARIABLES = re.compile(r"\((\w+)\+\+\((\w+)\.\.|\((\w)(\w)\.\.")
# How far a stated y may be from the table's, as a share of the greatest value.
_SCALE_TOLERANCE = 0.05

# These bound the work on a damaged file, and lie well past what a real one needs.
_MAX_LABELS = 10_000
_MAX_VARIABLES = 50
_MAX_CHARACTERS_A_POINT = 100


class _Record(NamedTuple):
    """A `##LABEL=value` line, with the lines that continue it."""

    label: str
    value: str
    continuation: list[NumberedLine]


@dataclass
class Block:
    """One spectrum's records.

    Labels are in upper case, without the spaces, dashes, slashes and underscores that do not count.
    """

    labels: dict[str, str] = field(default_factory=dict)
    form: str = ""  # the table's label and variables, such as XYDATA(X++(Y..Y))
    table: list[NumberedLine] = field(default_factory=list)

    def number(self, label: str, default: float | None = None) -> float:
        """A label's value. If it is missing or empty: `default`, or with none an error."""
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
        if sum(len(line.text) for line in self.table) > _MAX_CHARACTERS_A_POINT * count:
            raise InputError(
                f"corrupt: the table is far too long for the {count} points of NPOINTS"
            )
        x_factor = self.number("XFACTOR", 1.0)
        y_factor = self.number("YFACTOR", 1.0)
        if not y_factor:
            raise InputError("##YFACTOR is 0")
        if "++" not in self.form:  # each point has its own x
            x, y = jcamp_tables.pairs(self.table, count)
            return x * x_factor, y * y_factor
        # DELTAX is often rounded or wrong, so the axis comes from its ends.
        axis = jcamp_tables.Axis(self.number("FIRSTX"), self.number("LASTX"), count, x_factor)
        y = jcamp_tables.ordinates(self.table, axis) * y_factor
        self._check_scale(y)
        return np.linspace(axis.first, axis.last, count), y

    def _check_scale(self, y: Floats) -> None:
        """Catch a wrong YFACTOR, by the values that the labels state.

        Programs round these labels, leave them 0 or give percent, so it is enough that one fits.
        """
        first = self._loose_number("FIRSTY")
        if not first:
            return
        stated_top = max(abs(self._loose_number("MAXY")), abs(self._loose_number("MINY")))
        top = np.abs(y[np.isfinite(y)]).max(initial=0)
        misfits = (first - y[0], first / 100 - y[0], stated_top - top)
        if all(abs(misfit) > _SCALE_TOLERANCE * top for misfit in misfits):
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
    unfinished: list[Block] = []  # each inside the one before it
    pages = 0
    for record in _records(text):
        if not unfinished and record.label == "END":
            continue
        # A second title starts an inner block.
        if not unfinished or (record.label == "TITLE" and "TITLE" in unfinished[-1].labels):
            unfinished.append(Block())
            blocks.append(unfinished[-1])
        block = unfinished[-1]
        if record.label == "END":
            unfinished.pop()
        elif record.label == "DATATABLE":
            blocks.append(_page(block, record))
            pages += 1
        else:
            _add(record, block)
        if len(blocks) > MAX_SPECTRA or len(block.labels) > _MAX_LABELS:
            raise InputError(
                f"has more than the limit of {MAX_SPECTRA:,} blocks, "
                f"or of {_MAX_LABELS:,} labels in one"
            )
    if unfinished and not _lacks_only_last_end(unfinished, len(blocks) - pages):
        raise InputError("truncated: ##END= is missing")
    return blocks


def _lacks_only_last_end(unfinished: list[Block], block_count: int) -> bool:
    """Some programs leave out the outermost block's END. Its count shows that nothing is lost."""
    if len(unfinished) != 1:
        return False
    inner_blocks = unfinished[0].number("BLOCKS", 0)
    return 0 < inner_blocks < block_count


def _records(text: str) -> list[_Record]:
    records: list[_Record] = []
    for number, with_comment in numbered_lines(text):
        line = plain(with_comment.partition("$$")[0]).strip()
        if line.startswith("##"):
            typed_label, _, value = line[2:].partition("=")
            label = re.sub(r"[\s/_-]", "", typed_label).upper()
            records.append(_Record(label, value.strip(), []))
        elif line and records:
            records[-1].continuation.append(NumberedLine(number, line))
    return records


def _add(record: _Record, block: Block) -> None:
    if record.label in _TABLES:
        # Of several tables, XYDATA is taken, or else the first.
        if not block.form or record.label == "XYDATA":
            block.form = record.label + _form(record)
            block.table = record.continuation
    elif record.label:
        lines = [record.value, *(line.text for line in record.continuation)]
        block.labels[record.label] = "\n".join(lines).strip()


def _form(table: _Record) -> str:
    return table.value.upper().replace(" ", "")


def _page(block: Block, table: _Record) -> Block:
    """An NTUPLES page, with its variables' attributes under the labels that a simple block has."""
    form = _form(table)
    symbols = [symbol.upper() for symbol in _attributes(block, "SYMBOL")]
    match = _VARIABLES.match(form)
    variables = [name for name in match.groups() if name] if match else []
    if not variables or not set(variables) <= set(symbols):
        raise InputError(f"the table {excerpt(table.value)} does not fit ##SYMBOL")
    x_index, y_index = map(symbols.index, variables)

    def attribute(label: str, index: int) -> str:
        values = _attributes(block, label)
        return values[index] if index < len(values) else ""

    labels = {
        "TITLE": block.labels.get("PAGE", ""),
        "DATATYPE": block.labels.get("DATATYPE", ""),
        "NPOINTS": block.labels.get("NPOINTS") or attribute("VARDIM", x_index),
        "FIRSTX": attribute("FIRST", x_index),
        "LASTX": attribute("LAST", x_index),
        "XUNITS": attribute("UNITS", x_index),
        "XFACTOR": attribute("FACTOR", x_index),
        "YUNITS": attribute("UNITS", y_index),
        "YFACTOR": attribute("FACTOR", y_index),
    }
    kind = "PEAKTABLE" if "PEAKS" in form else "XYDATA"
    return Block(labels, kind + form, table.continuation)


def _attributes(block: Block, label: str) -> list[str]:
    """An NTUPLES label's value for each variable."""
    return [value.strip() for value in block.labels.get(label, "").split(",", _MAX_VARIABLES)]
