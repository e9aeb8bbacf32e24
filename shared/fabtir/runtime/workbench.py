"""The inside of a `Workshop`'s process: it runs one function at a time for its parent.

The two send each other pickles over the standard streams. Nothing else can write to those.
"""

import logging
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from typing import IO, Any, Literal, NamedTuple

from fabtir.errors import FabtirError

_LENGTH_BYTES = 8


class Note(NamedTuple):
    """One message, in either direction."""

    kind: Literal["call", "question", "value", "error", "log"]
    content: Any

    def outcome(self) -> Any:
        if self.kind == "error":
            raise self.content
        return self.content


def write_note(pipe: IO[bytes], note: Note) -> None:
    data = pickle.dumps(note, pickle.HIGHEST_PROTOCOL)
    pipe.write(len(data).to_bytes(_LENGTH_BYTES))
    pipe.write(data)
    pipe.flush()


def read_pickle(pipe: IO[bytes]) -> bytes | None:
    """The next note, still pickled. `None` once the other side has ended."""
    length = int.from_bytes(pipe.read(_LENGTH_BYTES))
    data = pipe.read(length)
    return data if length and len(data) == length else None


_incoming: queue.SimpleQueue[bytes] = queue.SimpleQueue()
_outgoing: IO[bytes]  # opened by `main`


def ask_parent(question: object) -> Any:
    """From within a workshop's function: what the `supply` of `Workshop.run` gives or raises."""
    write_note(_outgoing, Note("question", question))
    return pickle.loads(_incoming.get()).outcome()


class _ToParent(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        write_note(_outgoing, Note("log", (record.name, record.levelno, self.format(record))))


def main() -> None:
    global _outgoing
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    _outgoing = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that a stray print spoils no note
    logging.basicConfig(handlers=[_ToParent()], format="%(message)s")
    logging.captureWarnings(True)
    threading.Thread(target=_listen, daemon=True).start()
    while True:
        write_note(_outgoing, _carry_out(_incoming.get()))


def _listen() -> None:
    """End this process with its parent, however that ends, and even in the midst of work."""
    while data := read_pickle(sys.stdin.buffer):
        _incoming.put(data)
    os._exit(0)


def _carry_out(call: bytes) -> Note:
    try:
        return Note("value", pickle.loads(call).content())
    except FabtirError as error:
        return Note("error", error)
    except MemoryError:
        return Note("error", MemoryError())
    except Exception:
        # As text, since a traceback cannot be pickled.
        return Note("error", RuntimeError(traceback.format_exc()))
