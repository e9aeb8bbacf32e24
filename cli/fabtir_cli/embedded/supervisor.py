"""Keeps children running, and passes their warnings on to the terminal."""

import contextlib
import json
import shutil
import sys
import time
from dataclasses import dataclass

from fabtir.text.wording import printable
from fabtir_cli.embedded.child import Child

_MAX_LOG_BYTES = 20 * 2**20  # a child has at most two logs of this size
_LOG_BYTES_AT_ONCE = 2**20  # so that a child that floods its log does not hold up the others
_FIRST_RESTART_DELAY_S = 0.25
_MAX_RESTART_DELAY_S = 30.0
_SETTLED_S = 10.0  # a child that ran for this long did not die of its start
_EXAMINE_EVERY_S = 3.0


@dataclass
class Watched:
    """A child that is started again when it ends, or stays unwell. Times are monotonic."""

    child: Child
    log_offset: int = 0
    started_at: float = 0.0
    examined_at: float = 0.0
    last_complaint: str | None = None
    restart_at: float | None = None
    delay_s: float = 0.0

    def start(self) -> None:
        log = self.child.log_path
        self.log_offset = log.stat().st_size if log.exists() else 0
        self.started_at = self.examined_at = time.monotonic()
        self.last_complaint = None
        self.restart_at = None
        self.child.start()

    def tend(self) -> bool:
        """Do what is due for the child, and say whether it was started again. Call this often."""
        with contextlib.suppress(OSError):  # a full disk must not end the supervision
            self._follow_log()
        now = time.monotonic()
        if self.child.running and now - self.examined_at > _EXAMINE_EVERY_S:
            self._examine()
        if self.child.running or self.child.process is None:
            return False
        if self.restart_at is None:
            self.restart_at = now + self._next_delay_s(now)
            _say(
                self.child.name,
                f"ended with status {self.child.process.returncode}; "
                f"starting it again (log: {self.child.log_path})",
            )
        if now < self.restart_at:
            return False
        try:
            self.start()
        except OSError as error:
            _say(self.child.name, f"cannot be started: {error}")
        return self.child.running

    def _examine(self) -> None:
        """Stop a child that makes the same complaint twice running.

        Once is not enough: NATS calls itself unhealthy for as long as it takes to create a stream.
        """
        complaint = self.child.complaint() if self.child.complaint else None
        self.examined_at = time.monotonic()
        if complaint and complaint == self.last_complaint:
            _say(self.child.name, f"is unwell: {complaint}")
            self.child.stop()
        self.last_complaint = complaint

    def _next_delay_s(self, now: float) -> float:
        """A child that keeps dying is tried ever more slowly."""
        if now - self.started_at > _SETTLED_S:
            self.delay_s = 0.0
        self.delay_s = min(2 * self.delay_s + _FIRST_RESTART_DELAY_S, _MAX_RESTART_DELAY_S)
        return self.delay_s

    def _follow_log(self) -> None:
        """Pass on the warnings among the log's new lines, and rotate it once it is large."""
        path = self.child.log_path
        with path.open("rb") as log:
            log.seek(self.log_offset)
            fresh, end, _ = log.read(_LOG_BYTES_AT_ONCE).rpartition(b"\n")
        self.log_offset += len(fresh) + len(end)
        for line in fresh.decode(errors="replace").splitlines():
            warning = _warning(line)
            if warning:
                _say(self.child.name, warning)
        if self.log_offset > _MAX_LOG_BYTES:
            # The child holds the file open, so it is copied and emptied rather than renamed.
            shutil.copyfile(path, path.with_suffix(".log.1"))
            path.write_bytes(b"")
            self.log_offset = 0


def _warning(line: str) -> str | None:
    """The message of a log's line, if it is a command's error or an entry of WARNING or worse."""
    if line.startswith("fabtir: "):
        return line.removeprefix("fabtir: ")
    try:
        entry = json.loads(line)
        return str(entry["message"]) if entry["level"] in {"WARNING", "ERROR", "CRITICAL"} else None
    except (ValueError, KeyError, TypeError):
        return None


def _say(name: str, text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(f"{name}: {printable(text)}", file=sys.stderr, flush=True)
