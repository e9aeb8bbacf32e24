"""Stand-ins for Bruker's two interfaces on loopback. The exact text of their replies is a guess."""

import asyncio
import contextlib
import re
from urllib.parse import parse_qs, unquote, urlsplit

from tests.acquirer.rig import opus_file

MISCHIEF = ["hang", "drop", "garbage", "endless"]


class Mock:
    """A server that misbehaves as `mischief` says, on requests that hold `target`.

    The nth measurement's level is n.
    """

    def __init__(self):
        self.requests = []
        self.mischief = None
        self.target = ""
        self.count = 0
        self.port = 0
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        with (
            contextlib.closing(writer),
            contextlib.suppress(OSError, EOFError, asyncio.CancelledError),
        ):
            path = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
            self.requests.append(unquote(path))
            match self.mischief if self.target in path else None:
                case None:
                    writer.write(self.answer(path))
                case "hang":
                    await reader.read()
                case "drop":
                    reply = self.answer(path)
                    writer.write(reply[: len(reply) // 2])
                case "garbage":
                    writer.write(bytes(range(256)))
                case "endless":
                    writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + bytes(3 * 2**20))
            await writer.drain()


class BrukerWebMock(Mock):
    """The spectrometer's own web server.

    After a start it stays idle for two polls with the old file still on offer, as a real one is
    feared to.
    """

    def __init__(self):
        super().__init__()
        self.file = opus_file(-7)
        self.link = "/data/last.0"
        self.stuck = False
        self._states = []

    def options(self):
        return {"kind": "bruker-web", "host": "127.0.0.1", "port": self.port, "poll_s": 0.005}

    def answer(self, path):
        url = urlsplit(path)
        if url.path == "/cmd.htm" and parse_qs(url.query)["WRK"] == ["1"] and not self.stuck:
            self._states = ["IDL", "IDL", "SCN", "SCN", "done"]
        body = {
            "/stat.htm": self._stat,
            "/datafile.htm": self._offer,
            "/data/last.0": lambda: self.file,
        }
        content = body.get(url.path, lambda: b"<HTML></HTML>")()
        return b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(content), content)

    def measure(self):
        return opus_file(self.count)

    def _stat(self):
        state = self._states.pop(0) if self._states else "IDL"
        if state == "done":
            self.count += 1
            self.file = self.measure()
            state = "IDL"
        cells = f"<TD ID=MSTCO>legend</TD><TD ID=MSTCO>{state}</TD><TD ID=SRSC>0</TD>"
        return f"<HTML>{cells}</HTML>".encode()

    def _offer(self):
        row = "<TR><TD>Datafile status</TD>\n<TD>Ready for download</TD></TR>"
        return f'<HTML><A HREF="{self.link}">file</A><TABLE>{row}</TABLE></HTML>'.encode()


class OpusMock(Mock):
    """Its replies have no HTTP headers."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.stuck = False
        self.naming = '"{path}" 1'  # the path, and which loaded copy of it this is

    def options(self):
        return {
            "kind": "opus-http",
            "port": self.port,
            "experiment": r"C:\my xpm\gas.xpm",
            "folder": str(self.folder),
        }

    def answer(self, path):
        command = unquote(path.removeprefix("/OpusCommand.htm?"))
        if command.startswith("COMMAND_SAY "):
            return command.split()[1].encode() + b"\r\n"
        if re.fullmatch(
            r"MeasureSample \(0, \{EXP='gas.xpm', XPP='C:\\my xpm', NSS=\d+\}\)", command
        ):
            if not self.stuck:
                self.count += 1
            (self.folder / f"fab gas.{self.count}").write_bytes(opus_file(self.count))
            named = self.naming.format(path=rf"C:\OPUS\meas\fab gas.{self.count}")
            return f"OK\n1\n{named}\n".encode()
        return b"OK\n" if command == "UnloadAll()" else b"Unknown command ID: 4\n"
