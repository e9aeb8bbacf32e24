"""TOML as people type and save it: other encodings, curly punctuation, Windows paths."""

import codecs
import json
import re
import tomllib
from dataclasses import dataclass
from typing import Any, NamedTuple

from fabtir.errors import InputError
from fabtir.text.decoding import decode, marked_encoding, plain
from fabtir.text.wording import excerpt

# A message never repeats the value of such a key. A webhook's address may hold a token.
SECRET_KEY = re.compile(r"(?:password|secret|\burl)(?:_env|_file)?\b", re.IGNORECASE)

# Cuts the text into pieces, so that each repair touches only the kind that it is meant for.
_TOKEN_PATTERN = r"""
    (?P<kept>
        \#[^\n]*                                # a comment
        |\"\"\"(?:[^\\]|\\.)*?(?:\"{3,5}|\Z)    # strings of several lines
        |'''.*?(?:'{3,5}|\Z)
    )
    |(?P<basic>
        DRIVE_PATH
        "(?:[^"\\\n]|\\.)*+"                    # a well-formed string
        |"[^"\n]*\\"(?![^"\n]*")                # a path that ends in a backslash
    )
    |(?P<literal>'[^'\n]*')
    |(?P<curly>
        [“”„][^“”"\n]*[“”"]
        |"[^“”"\n]*[“”](?![^"\n]*")
        |[‘’'][^‘’'\n]*[‘’']
    )
    |(?P<bare>[^\#"'“”„‘’]+)                    # keys, numbers and punctuation
    |(?P<unclosed>[^\n]*)
    """
_DRIVE_PATH = r'"[A-Za-z]:\\(?!\\)[^"\n]*"|'  # it has no escapes, so any quote ends it
_TOKEN = re.compile(_TOKEN_PATTERN.replace("DRIVE_PATH", _DRIVE_PATH), re.VERBOSE | re.DOTALL)
_VALID_TOKEN = re.compile(_TOKEN_PATTERN.replace("DRIVE_PATH", ""), re.VERBOSE | re.DOTALL)
_CODE_FENCE = re.compile(r"\A\s*```\w*\n(.*)```\s*\Z", re.DOTALL)
# As in a Python file, on the first or second line.
_CODING = re.compile(rb"\A(?:[^\n]*\n)?[ \t]*#[ \t*-]*(?:en)?coding[ \t]*[:=][ \t]*([\w-]+)")
_BOOLEAN = re.compile(r"(?<=[=,\s\[])(true|false)(?=[ \t]*(?:[,}\]\n]|\Z))", re.IGNORECASE)
_TABLE_HEADING = re.compile(
    r"^(?P<opening>[ \t]*\[\[?)(?P<name>[\w .-]+)(?=\]\]?[ \t]*$|\.\Z)", re.MULTILINE | re.ASCII
)
# The start of a table's heading, or a key. A quoted key leaves the name empty.
_HEADING_OR_KEY = re.compile(
    r"^[ \t]*+\[(?P<heading>[\w .\[-]*+)|(?<![\w-])(?P<key>[\w-]*+)(?<![ \t])[ \t]*+=",
    re.MULTILINE,
)
_AFTER_QUOTED_KEY = re.compile(r"[ \t]*+[=.]")
_PATH_KEY = re.compile(
    r"(.*[_-])?(file|path|folder|dir|directory)s?|background|pattern|references", re.IGNORECASE
)
_PATH_VALUE = re.compile(r"\A([A-Za-z]:|\.\.?)\\|\.[A-Za-z]\w{0,4}\Z")
_INVALID_ESCAPE = re.compile(r'\\(?![btnfr"]|u[\da-fA-F]{4}|U[\da-fA-F]{8})')
_CONTROL_ESCAPE = re.compile(r"\\[btnfr]")
_SINGLE_QUOTES = "‘’'"
_GARBLED = re.compile(
    r"[^\0-\x7f]{3}"  # three accents or symbols in a row
    r"|[ƒ„†‡ˆ‰‹›˜‚¤¦¨¬¯¸][@-~]"  # the two bytes of an East Asian character
    r"|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])"  # a word of two such characters alone
)
# By a pattern that the faulty line has. The first that fits is given.
_ADVICE = {
    r"\d,\d": "write numbers with a decimal point and no thousands separator, such as 1234.5",
    r"=\s*[-+]?[\d.]+\s*[^\d\s.#,}\]]": "give the number alone; its unit is in the key's name",
    r"=\s*[^\s\d\"'\[{]": "put text in double quotes",
}

# These bound the work on a damaged file, and lie well past what a real one needs.
_MAX_KEY_LENGTH = 100
_MAX_TABLE_DEPTH = 20
_MAX_ADVISED_LENGTH = 500
_MAX_KEY_PARTS = 50
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_ENDLESS_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{_MAX_KEY_PARTS}}}", re.ASCII)


class _Decoded(NamedTuple):
    text: str
    is_guessed: bool  # the code page was neither shown nor declared


@dataclass
class _Place:
    """Where in the file a string stands, which tells whether it is a path."""

    key: str = ""
    is_in_driver: bool = False

    def pass_over(self, bare: str) -> None:
        """Move on to the end of a piece that lies outside strings."""
        for match in _HEADING_OR_KEY.finditer(bare):
            self.key = (match["key"] or "")[-_MAX_KEY_LENGTH:].lower()
            if match["heading"] is not None:
                self.is_in_driver = "driver" in match["heading"].lower()
            elif self.key == "driver":
                self.is_in_driver = True

    def holds_path(self, body: str) -> bool:
        # A third party's driver has keys of its own, so there the value must tell.
        looks_like_path = self.is_in_driver and _PATH_VALUE.search(body)
        return bool(_PATH_KEY.fullmatch(self.key) or looks_like_path)


def load(data: bytes) -> dict[str, Any]:
    """Parse TOML, after mending what editors and word processors do to it.

    Valid TOML keeps its meaning, except that backslashes are no escapes under a key that takes a
    path, such as `file`, or in a driver's value that looks like one.
    """
    decoded = _decode(data)
    # The fence's line stays as an empty one, so that messages have the right line numbers.
    text = _CODE_FENCE.sub(r"\n\1", decoded.text)
    repaired = _repair(text, decoded.is_guessed)
    try:
        return _parse(repaired)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}{_advice(str(error), repaired)}") from None


def _decode(data: bytes) -> _Decoded:
    if marked_encoding(data) or _is_utf8(data):
        return _Decoded(decode(data), is_guessed=False)
    declaration = _CODING.match(data)
    if not declaration:
        return _Decoded(decode(data), is_guessed=True)
    declared = declaration[1].decode()
    try:
        encoding = codecs.lookup(declared).name
        data.decode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"is not in {declared}, as its `coding` line says; save it as UTF-8"
        ) from None
    return _Decoded(decode(data, encoding), is_guessed=False)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _parse(text: str) -> dict[str, Any]:
    # The parser's time and memory grow as the square of a dotted key's length.
    if _ENDLESS_KEY.search(text):
        raise ValueError(f"a key has more than {_MAX_KEY_PARTS} dotted parts")
    return tomllib.loads(text)


def _is_valid(text: str) -> bool:
    try:
        _parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def _repair(text: str, is_guessed: bool) -> str:
    pieces: list[str] = []
    first_spellings: dict[str, str] = {}
    place = _Place()
    token = _VALID_TOKEN if _is_valid(text) else _TOKEN
    for match in token.finditer(text):
        piece = match[0]
        kind = match.lastgroup
        is_string = kind != "bare" and not piece.startswith("#")
        if is_guessed and is_string and _is_garbled(piece[1:-1]):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"line {line} is neither UTF-8 nor Western European text; save the file as UTF-8, "
                "or name its code page in a first line such as `# coding: cp932`"
            )
        if kind == "bare":
            piece = _repair_bare(piece, first_spellings)
            place.pass_over(piece)
        elif kind in ("basic", "curly"):
            is_key = _AFTER_QUOTED_KEY.match(text, match.end())
            piece = _repair_string(piece, _Place() if is_key else place)
        pieces.append(piece)
    return "".join(pieces)


def _is_garbled(text: str) -> bool:
    """Whether text that was read as Windows-1252 is in fact of another script.

    Western words have an accent here and there. Other scripts, read as Western, have little else.
    """
    has_undefined_bytes = len(text.encode("cp1252", errors="ignore")) < len(text)
    return has_undefined_bytes or bool(_GARBLED.search(text))


def _repair_bare(piece: str, first_spellings: dict[str, str]) -> str:
    """Mend what stands outside strings: punctuation, and the case of booleans and tables."""

    def respell_heading(heading: re.Match[str]) -> str:
        is_array = "[[" in heading["opening"]
        return heading["opening"] + _as_first_spelt(heading["name"], is_array, first_spellings)

    piece = _BOOLEAN.sub(lambda word: word[0].lower(), plain(piece))
    return _TABLE_HEADING.sub(respell_heading, piece)


def _as_first_spelt(name: str, is_array: bool, first_spellings: dict[str, str]) -> str:
    """Spell a table as it was first spelt, since [[Tool]] and [[tool]] would be two lists.

    Only top tables and lists are remembered. Any other part may be an id, which keeps its case.
    """
    spelt = ""
    for depth, part in enumerate(name.split(".", _MAX_TABLE_DEPTH)):
        spelt = f"{spelt}.{part.strip()}" if depth else part.strip()
        if depth == 0 or is_array:
            first_spellings.setdefault(spelt.lower(), spelt)
        spelt = first_spellings.get(spelt.lower(), spelt)
    return spelt


def _repair_string(quoted: str, place: _Place) -> str:
    """The string in straight quotes."""
    body = quoted[1:-1]
    if quoted[0] in _SINGLE_QUOTES or _has_plain_backslashes(body, place):
        return json.dumps(body, ensure_ascii=False)  # JSON's escapes are also TOML's
    return f'"{body}"'


def _has_plain_backslashes(body: str, place: _Place) -> bool:
    """Whether a string's backslashes are no escapes, as in the Windows path `scans\\new`."""
    unpaired = body.replace("\\\\", "")
    if _INVALID_ESCAPE.search(unpaired):
        return True
    return bool(_CONTROL_ESCAPE.search(unpaired)) and place.holds_path(body)


def _advice(message: str, text: str) -> str:
    """What to add to the parser's message: the faulty line, and its likely cure."""
    place = re.search(r"at (?:line (\d+)|end of document)", message)
    if not place:
        return ""
    index = int(place[1]) - 1 if place[1] else -1
    line = text.split("\n")[index].strip()
    secret = SECRET_KEY.search(line)
    shown = excerpt(f"{line[: secret.end()]} ..." if secret else line)
    if "overwrite" in message or "twice" in message:
        return f": {shown}; it is given twice"
    if not line:
        return ""
    for pattern, advice in _ADVICE.items():
        if re.search(pattern, line[:_MAX_ADVISED_LENGTH]):
            return f": {shown}; {advice}"
    return f": {shown}"
