"""What an embedded stack writes down about itself, for other commands and its own next start."""

import os
from pathlib import Path
from typing import ClassVar, Self

import psutil
from pydantic import BaseModel, ValidationError

SITE_DIR = Path("fabtir-data")
DEMO_DIR = Path("fabtir-demo")

_START_TOLERANCE_S = 1.0  # a start time is derived from the boot time, which can shift slightly


class ProcessId(BaseModel):
    """Process ids are reused; with the start time, one names a single process."""

    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> Self:
        return cls(pid=pid, started=psutil.Process(pid).create_time())

    def find(self) -> psutil.Process | None:
        """The process, if it still runs."""
        try:
            process = psutil.Process(self.pid)
            is_same = abs(process.create_time() - self.started) < _START_TOLERANCE_S
            if is_same and process.status() != psutil.STATUS_ZOMBIE:
                return process
        except psutil.Error:
            pass
        return None


class FolderRecord(BaseModel):
    """A JSON file in the data folder. One that is missing or not understood reads as `None`."""

    FILE: ClassVar[str]

    @classmethod
    def read(cls, data_dir: Path) -> Self | None:
        try:
            return cls.model_validate_json((data_dir / cls.FILE).read_bytes())
        except (OSError, ValidationError):
            return None

    def write(self, data_dir: Path) -> None:
        write_secret(data_dir / self.FILE, self.model_dump_json(indent=2))


class StackFile(FolderRecord):
    """Where a stack listens, its settings and its processes. It stays after the stack stops."""

    FILE: ClassVar[str] = "stack.json"

    url: str
    environment: dict[str, str]  # FABTIR_* variables, with secrets and the superuser's database URL
    supervisor: ProcessId
    children: dict[str, ProcessId]


def write_secret(path: Path, text: str) -> None:
    """Replace the file in one step, readable by its owner alone."""
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
    draft.replace(path)
