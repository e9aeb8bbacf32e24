"""A document as one HTML file, with no script and nothing to fetch."""

import math
from datetime import datetime

import jinja2

from fabtir.text.zones import Zone
from fabtir_gateway.reports.charts import lay_out
from fabtir_gateway.reports.document import (
    WARNINGS,
    CellValue,
    ReportChart,
    ReportDocument,
    ReportTrace,
    Style,
)
from fabtir_gateway.reports.traces import lay_out_trace

MAX_ROWS = 2500  # of one table; the workbook has them all
# The page's Content-Security-Policy: its own styles, and nothing else.
POLICY = "default-src 'none'; style-src 'unsafe-inline'"

# Significant digits.
_USUAL_DIGITS = 4
_DIGITS_OF_STYLE = {"uncertainty": 2, "exact": 6}
_MAX_DIGITS_WITH_EXPONENT = 3
_EXPONENT_BELOW = 1e-4  # smaller numbers would be mostly zeros

# A share between these would round to 100.0 %, but nearly all is not all.
_ROUNDS_TO_ALL = 0.9995
_ALL = 1 - 1e-9  # but for the rounding of sums

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("fabtir_gateway.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def to_html(document: ReportDocument) -> bytes:
    page = _TEMPLATES.get_template("report.html").render(
        document=document,
        show=lambda value, style="text": show(value, style, document.zone),
        is_chart=lambda part: isinstance(part, ReportChart),
        is_trace=lambda part: isinstance(part, ReportTrace),
        lay_out=lay_out,
        lay_out_trace=lambda trace: lay_out_trace(trace, document.zone),
        serious=WARNINGS,
        max_rows=MAX_ROWS,
        policy=POLICY,
    )
    return page.encode(errors="replace")


def show(value: CellValue, style: Style, zone: Zone) -> str:
    """A cell's value as the page prints it."""
    if value is None:
        return "–"
    if isinstance(value, datetime):
        seconds = ":%S" if style == "exact" else ""
        return f"{value.astimezone(zone):%Y-%m-%d %H:%M{seconds}}"
    if isinstance(value, str):
        return value
    if style == "percent":
        return _percent(value)
    if isinstance(value, int):
        return f"{value:,}"
    return number(value, style)


def number(value: float, style: Style = "number") -> str:
    """A number with its style's significant digits. Digits before the point are all kept."""
    if value == 0:
        return "0"
    digits = _DIGITS_OF_STYLE.get(style, _USUAL_DIGITS)
    if abs(value) < _EXPONENT_BELOW:
        decimals = min(digits, _MAX_DIGITS_WITH_EXPONENT) - 1
        return _with_minus_signs(f"{value:.{decimals}e}".replace("e-0", "e-"))
    exponent = math.floor(math.log10(abs(value)))
    decimals = max(digits - 1 - exponent, 0)
    text = _with_minus_signs(f"{value:,.{decimals}f}")
    if style == "exact" and "." in text:
        return text.rstrip("0").rstrip(".")
    return text


def _percent(share: float) -> str:
    if _ROUNDS_TO_ALL <= share < _ALL:
        return "> 99.9 %"
    return _with_minus_signs(f"{100 * share:.1f} %")


def _with_minus_signs(text: str) -> str:
    return text.replace("-", "−")
