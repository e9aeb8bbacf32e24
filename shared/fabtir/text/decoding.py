"""The one place where bytes that a person saved become text."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"
# East Asian keyboards type a full-width form of each printable ASCII character.
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
_PLAIN = (
    dict.fromkeys(_SPACES, " ")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | _FULL_WIDTH
)
_TO_PLAIN = str.maketrans(_PLAIN)
_END_MARK_LINE = re.compile(r"^[ \t]*\x1a+|\x1a(?<!\x1a\x1a)\x1a*+$", re.MULTILINE)
_SNIFFED_BYTES = 400
# The error handler `surrogateescape` gives U+DC00 plus the byte for each that is not UTF-8.
_ESCAPED_TO_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(0x80, 0x100)
}


class NumberedLine(NamedTuple):
    """A line of a file, with the number that a message gives it."""

    number: int  # from 1
    text: str


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show: by a byte-order mark, or by UTF-16's zero bytes."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # In UTF-16, each Latin character has a zero byte, and always on the same side.
    head = data[:_SNIFFED_BYTES]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    is_mostly_latin = max(even_zeros, odd_zeros) > len(head) // 4
    is_one_sided = min(even_zeros, odd_zeros) <= len(head) // 100
    if is_mostly_latin and is_one_sided:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode as the bytes are marked, else as `encoding`, else as UTF-8, else as Windows-1252.

    Line ends become `\\n`. Bytes that cannot be decoded become U+FFFD.
    """
    encoding = marked_encoding(data) or encoding
    if encoding:
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            # Byte by byte, since a file that two editors saved can hold both.
            text = data.decode("utf-8", errors="surrogateescape").translate(_ESCAPED_TO_CP1252)
    if "\r" in text:
        # Text that went through two conversions to Windows line ends has \r\r\n.
        text = re.sub(r"\r\r?\n|\r", "\n", text)
    # DOS programs end a file with Ctrl-Z, and files that were joined have marks inside.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    # An editor may have put a line end after the Ctrl-Z, or joined another file on.
    return _END_MARK_LINE.sub("", text) if "\x1a" in text else text


def numbered_lines(text: str) -> Iterator[NumberedLine]:
    """The lines of text that `decode` gave."""
    return map(NumberedLine._make, enumerate(text.split("\n"), start=1))


def plain(text: str) -> str:
    """Undo what word processors do to spaces, minus signs and quotes."""
    return text if text.isascii() else text.translate(_TO_PLAIN)
