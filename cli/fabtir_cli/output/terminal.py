"""Tables and progress bars, the same in every command."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from fabtir.text.spreadsheet import csv_lines
from fabtir.text.wording import printable

_Item = TypeVar("_Item")

_REDRAW_S = 0.1


def print_line(text: str) -> None:
    """Print a line that may hold users' text, which must not reach a terminal as escape codes."""
    print(printable(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, with numbers to the right. Nothing is cut to fit the terminal."""
    body = [list(row) for row in rows]
    numeric = [_has_number(body, column) for column in range(len(header))]
    lines = [list(header)]
    for row in body:
        lines.append([_cell(value) for value in row])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            text.rjust(width) if to_the_right else text.ljust(width)
            for text, width, to_the_right in zip(line, widths, numeric, strict=True)
        )
        print("  ".join(cells).rstrip())


def print_csv_row(row: Sequence[object]) -> None:
    """Print one line of CSV that is safe to open in a spreadsheet."""
    sys.stdout.write(csv_lines([row], line_end="\n"))


def progress(items: Iterable[_Item], total: int | None, description: str) -> Iterator[_Item]:
    """Yield `items`, with a bar on stderr if that is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console  # slow to import
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        auto_refresh=False,  # its thread could hold the terminal's lock while workers are forked
    ) as bar:
        task = bar.add_task(description, total=total)
        drawn_s = time.monotonic()
        for item in items:
            yield item
            bar.advance(task)
            if time.monotonic() - drawn_s > _REDRAW_S:
                bar.refresh()
                drawn_s = time.monotonic()


def _has_number(rows: Iterable[Sequence[object]], column: int) -> bool:
    return any(isinstance(row[column], int | float) for row in rows)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    # Users' text must not reach the terminal as escape codes.
    return printable(text)
