"""What the demo remembers of its own work, so that a second start neither repeats nor overlaps the first."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from pydantic import AwareDatetime, BaseModel, ValidationError

from fabtir_cli.embedded.state import write_secret

_FILE = "history.json"


class Progress(BaseModel):
    start: AwareDatetime
    end: AwareDatetime  # before the first live scan
    done: bool = False

    @classmethod
    def read(cls, data_dir: Path) -> Self | None:
        """`None` also for a file that another release wrote: the demo then does without a history."""
        try:
            return cls.model_validate_json((data_dir / _FILE).read_bytes())
        except (OSError, ValidationError):
            return None

    def write(self, data_dir: Path) -> None:
        write_secret(data_dir / _FILE, self.model_dump_json(indent=2))


def plan_history(data_dir: Path, hours: float) -> None:
    """Call it before the stack starts. Only a folder that has no readings yet gets a history."""
    if not (data_dir / "postgres").exists():
        now = datetime.now(UTC)
        Progress(start=now - timedelta(hours=hours), end=now, done=not hours).write(data_dir)
