"""What the demo remembers, so that a second start neither repeats nor overlaps the first."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import ClassVar

from pydantic import AwareDatetime

from fabtir_cli.embedded.state import FolderRecord


class HistoryProgress(FolderRecord):
    """If another release wrote the file and it cannot be read, the demo does without a history."""

    FILE: ClassVar[str] = "history.json"

    start: AwareDatetime
    end: AwareDatetime  # before the first live scan
    done: bool = False


def plan_history(data_dir: Path, hours: float) -> None:
    """Call it before the stack starts. Only a folder that has no readings yet gets a history."""
    if not (data_dir / "postgres").exists():
        now = datetime.now(UTC)
        start = now - timedelta(hours=hours)
        HistoryProgress(start=start, end=now, done=hours == 0).write(data_dir)
