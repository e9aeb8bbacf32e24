"""Bruker's OPUS software, through its HTTP interface.

It is written from OPUS's manual and other people's clients, and has not met OPUS.
"""

import asyncio
import contextlib
import hashlib
import re
from pathlib import Path, PureWindowsPath
from urllib.parse import quote

from pydantic import Field

from fabtir.errors import InputError, UnavailableError
from fabtir.text.wording import excerpt
from fabtir_acquirer.driver import Batch, Context, Driver
from fabtir_acquirer.drivers.files import read_bounded
from fabtir_acquirer.drivers.remote import HOST_PATTERN, RemoteOptions, Stopwatch, as_batch, within

_MAX_REPLY_BYTES = 2**16  # a reply is a few lines, so that more is not from OPUS
_COPY_NUMBER = re.compile(r"(?<=\d)\s+\d+$")  # it follows the file's name, as in "gas.0 1"
_PREVIOUS_KEY = "opus:previous"  # the digest of the last file, which must never be taken again


class OpusHttpOptions(RemoteOptions):
    """The keys of `[instrument.driver]` for OPUS."""

    host: str = Field(
        default="127.0.0.1",
        pattern=HOST_PATTERN,
        description="The name or address of the PC that runs OPUS.",
    )
    experiment: str = Field(
        pattern=r"^[^'{}\r\n]+$",
        description=(
            "The `.xpm` file's full path on that PC. The experiment must save the sample's "
            "interferogram."
        ),
    )
    folder: Path | None = Field(
        default=None,
        description="Where OPUS's data folder is mounted, if the acquirer is on another PC.",
    )


class OpusHttp(Driver[OpusHttpOptions]):
    """Has OPUS run an experiment, and reads the file that it saves."""

    OPTIONS = OpusHttpOptions

    def __init__(self, options: OpusHttpOptions, context: Context) -> None:
        super().__init__(options, context)
        self._experiment = PureWindowsPath(options.experiment)
        self._name = f"OPUS at {options.host}:{options.port}"
        if not self._experiment.is_absolute():
            raise InputError(
                f"driver.experiment = {options.experiment!r} must be a full path, "
                "such as 'C:\\xpm\\a.xpm'"
            )

    async def open(self) -> None:
        reply = await self._command("COMMAND_SAY fabtir", self.options.timeout_s)
        if reply != ["fabtir"]:
            raise UnavailableError(
                f"{self._name} did not echo a greeting; it said {excerpt(' '.join(reply))}"
            )

    async def acquire(self, sweeps: int) -> Batch:
        # OPUS keeps every measurement in memory, and holds its file, until it is unloaded.
        await self._command("UnloadAll()", self.options.timeout_s)
        stopwatch = Stopwatch(self.context.clock)
        experiment = f"EXP='{self._experiment.name}', XPP='{self._experiment.parent}'"
        command = f"MeasureSample (0, {{{experiment}, NSS={sweeps}}})"
        reply = await self._command(command, self.options.limit_s(sweeps))
        interval = stopwatch.interval()
        # A good reply has three lines: OK, the number of files, and the file.
        if len(reply) < 3 or reply[:2] != ["OK", "1"]:
            raise UnavailableError(
                f"{self._name} did not measure; it said {excerpt(' '.join(reply))}"
            )
        path = self._local_path(reply[2])
        data = await asyncio.to_thread(_read, path)
        digest = hashlib.sha256(data).digest()
        if digest == self.context.recall(_PREVIOUS_KEY):
            raise UnavailableError(
                f"{self._name} named {path.name}, which holds the previous measurement"
            )
        batch = await as_batch(data, path.name, interval)
        return Batch(batch.items, {_PREVIOUS_KEY: digest})

    def _local_path(self, line: str) -> Path:
        """Find the file that a line of a reply names, as it is seen from this machine."""
        named = line.split('"')[1] if line.startswith('"') else _COPY_NUMBER.sub("", line)
        if self.options.folder:
            return self.context.site.resolve(self.options.folder) / PureWindowsPath(named).name
        return Path(named)

    async def _command(self, command: str, limit_s: float) -> list[str]:
        """Send a command, and return the lines of its reply that are not blank.

        OPUS answers with bare text and hangs up, which no HTTP library accepts.
        """
        word = command.split()[0]
        query = quote(command, safe="(){}[],='\\:", encoding="cp1252", errors="replace")
        request = f"GET /OpusCommand.htm?{query} HTTP/1.1\r\nHost: {self.options.host}\r\n\r\n"
        reply = b""
        try:
            async with within(self.options.timeout_s, f"a connection to {self._name}"):
                reader, writer = await asyncio.open_connection(self.options.host, self.options.port)
            with contextlib.closing(writer):
                async with within(limit_s, f"{self._name} to answer {word}"):
                    writer.write(request.encode())
                    while chunk := await reader.read(_MAX_REPLY_BYTES):
                        reply += chunk
                        if len(reply) > _MAX_REPLY_BYTES:
                            raise UnavailableError(
                                f"{self._name} answered {word} with over {_MAX_REPLY_BYTES} bytes"
                            )
        except OSError as error:
            raise UnavailableError(f"{self._name} cannot be reached: {error}") from error
        return _lines(reply)


def _lines(reply: bytes) -> list[str]:
    text = reply.decode("cp1252", errors="replace").replace("\r", "")
    if text.startswith("HTTP/"):
        text = text.partition("\n\n")[2]  # what follows the headers
    return [line.strip() for line in text.split("\n") if line.strip()]


def _read(path: Path) -> bytes:
    try:
        if path.is_file():
            return read_bounded(path)
        reason: str | None = "there is no such file; if OPUS runs on another PC, set driver.folder"
    except OSError as error:
        reason = error.strerror
    raise UnavailableError(f"OPUS saved {path}, which cannot be read: {reason}")
