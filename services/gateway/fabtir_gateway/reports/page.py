"""A document as one HTML file, with no script and nothing to fetch."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

import jinja2

from fabtir_gateway.reports.charts import lay_out
from fabtir_gateway.reports.document import WARNINGS, CellValue, ReportChart, ReportDocument, Style

MAX_ROWS = 2500  # of one table; the workbook has them all
POLICY = "default-src 'none'; style-src 'unsafe-inline'"

_DIGITS = {"uncertainty": 2, "exact": 6}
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
        lay_out=lay_out,
        serious=WARNINGS,
        max_rows=MAX_ROWS,
        policy=POLICY,
    )
    return page.encode(errors="replace")


def show(value: CellValue, style: Style, zone: ZoneInfo) -> str:
    if value is None:
        return "–"
    if isinstance(value, datetime):
        return f"{value.astimezone(zone):%Y-%m-%d %H:%M}"
    if isinstance(value, str):
        return value
    if style == "percent":
        # Nearly all is not all.
        return (
            "> 99.9 %" if 0.9995 <= value < 1 - 1e-9 else f"{100 * value:.1f} %".replace("-", "−")
        )
    return f"{value:,}" if isinstance(value, int) else number(value, style)


def number(value: float, style: Style = "number") -> str:
    """Four significant digits, or those of the style."""
    digits = _DIGITS.get(style, 4)
    if value == 0:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:.{min(digits, 3) - 1}e}".replace("e-0", "e-").replace("-", "−")
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}".replace("-", "−")
    return text.rstrip("0").rstrip(".") if style == "exact" and "." in text else text
