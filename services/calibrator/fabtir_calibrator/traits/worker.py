"""The numerics of one run, in a process of their own.

They take seconds of Python, which in a thread would hold up the calibrator's checks and answers.
"""

import asyncio
import contextlib
import logging
import math
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from fabtir.analysis.characterize import Sample, Trait, characterize
from fabtir.errors import InputError
from fabtir.messages.base import Message
from fabtir.messages.scans import Scan
from fabtir.messages.traits import InstrumentTrait
from fabtir.methods import Method

log = logging.getLogger(__name__)

_NICENESS = 5  # a third of a live analyzer's share of a busy core: it yields, and still ends
_TIMEOUT_S = 1800  # a hundred times the usual, so that one run cannot block the rest for ever
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_REFUSED = 3  # the exit status with which the output is an `InputError`'s text


class _Task(Message):
    """The payload is a method's archive, and then samples and their backgrounds in any order."""

    part_bytes: tuple[int, ...]

    def parts(self) -> Iterator[bytes]:
        start = 0
        for size in self.part_bytes:
            yield self.payload[start : start + size]
            start += size


class Lesson(Message):
    """What the scans showed. The payload is the archive of the method that has it."""

    settings: dict[str, Any]  # the keys of `[instrument]` that were learnt
    traits: tuple[InstrumentTrait, ...]
    scans: int
    residual_before: float
    residual_after: float


async def learn(bundle: bytes, scans: Sequence[Scan]) -> Lesson:
    """Characterize with the method in `bundle`. Raises `InputError` if nothing comes of it."""
    parts = [bundle, *(scan.encode() for scan in scans)]
    task = _Task(part_bytes=tuple(map(len, parts)), payload=b"".join(parts))
    pipe = asyncio.subprocess.PIPE
    command = (sys.executable, "-P", "-m", __name__)  # -P keeps the working folder off the path
    process = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, env=os.environ | _ONE_THREAD
    )
    try:
        _lower_priority(process.pid)
        async with asyncio.timeout(_TIMEOUT_S):
            output, errors = await process.communicate(task.encode())
    except TimeoutError:
        raise InputError(f"it was stopped after {_TIMEOUT_S // 60} minutes") from None
    finally:
        if process.returncode is None:
            process.kill()
            await process.communicate()
    if process.returncode == _REFUSED:
        raise InputError(output.decode(errors="replace"))
    if process.returncode:
        log.error("a characterization failed: %s", errors.decode(errors="replace"))
        raise InputError(
            f"its process ended with status {process.returncode}; see the calibrator's log"
        )
    return Lesson.decode(output)


def _lower_priority(pid: int) -> None:
    if sys.platform != "win32":
        own = os.getpriority(os.PRIO_PROCESS, 0)
        with contextlib.suppress(ProcessLookupError):  # its exit status will say why
            os.setpriority(os.PRIO_PROCESS, pid, own + _NICENESS)


def _study(task: _Task) -> Lesson:
    bundle, *encoded = task.parts()
    scans = [Scan.decode(data) for data in encoded]
    backgrounds = {
        scan.scan_id: scan.measurement() for scan in scans if scan.purpose == "background"
    }
    samples = [
        Sample(scan.measurement(), backgrounds.get(scan.background_id or ""), scan.cell)
        for scan in scans
        if scan.purpose == "sample"
    ]
    found = characterize(Method.from_bytes(bundle), samples)
    return Lesson(
        settings=found.instrument,
        traits=tuple(_storable(trait) for trait in found.traits),
        scans=found.scans,
        residual_before=found.residual_before,
        residual_after=found.residual_after,
        payload=found.method.to_bytes(),
    )


def _storable(trait: Trait) -> InstrumentTrait:
    """With no value where that or its uncertainty is not a finite number."""
    fields = asdict(trait)
    if not all(
        number is not None and math.isfinite(number) for number in (trait.value, trait.sigma)
    ):
        fields |= {"value": None, "sigma": None}
    return InstrumentTrait.model_validate(fields)


def _main() -> int:
    try:
        lesson = _study(_Task.decode(sys.stdin.buffer.read()))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        return _REFUSED
    sys.stdout.buffer.write(lesson.encode())
    return 0


if __name__ == "__main__":
    sys.exit(_main())
