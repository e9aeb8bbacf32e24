"""Clients that share no code with our servers: `mbpoll`, which is libmodbus, and open62541."""

import asyncio
import os
import re
from pathlib import Path
from typing import NamedTuple

from tests.support import give_up, require_program


async def output_of(*command, source=b""):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.STDOUT
    )
    printed, _ = await process.communicate(source)
    return printed.decode(errors="replace")


async def mbpoll(port, address, kind, *values):
    """Read one value, or write some. It gives the value, or else all that `mbpoll` printed."""
    options = ["-1", "-0", "-B", "-o", 10, "-p", port, "-r", address, "-t", kind]
    printed = await output_of(require_program("mbpoll"), *options, "127.0.0.1", *values)
    found = re.search(r"^\[\d+\]:\s+(\S+)", printed, re.MULTILINE)
    return float(found[1]) if found else printed


class Variable(NamedTuple):
    status: str
    value: float | None
    source_time_s: float | None
    write_status: str


async def open62541(port, nodes, login=("", ""), certificates=(b"", b"", b"")):
    """Read the nodes, and try to write each. A refused session gives one `Variable`.

    `certificates` are the client's own, its key, and the server's.
    """
    root = os.environ.get("FABTIR_TEST_TRIXIE")
    if not root:
        give_up("this test needs open62541; see FABTIR_TEST_TRIXIE in docs/contributing.md")
    arguments = [f"opc.tcp://127.0.0.1:{port}", *login, *map(bytes.hex, certificates), *nodes]
    source = Path(__file__).with_name("read_nodes.c").read_bytes()
    printed = await output_of(
        "chroot", root, "tcc", "-lopen62541", "-run", "-", *arguments, source=source
    )
    lines = [line[1:].split("|") for line in printed.splitlines() if line.startswith("=")]
    assert lines, printed
    return [
        Variable(status, float(value) if value else None, float(at) if at else None, write)
        for status, value, at, write in lines
    ]
