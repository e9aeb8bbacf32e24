"""TOML as people type and save it: other encodings, a word processor's punctuation, Windows paths."""

import codecs
import json
import re
import tomllib
from typing import Any

from fabtir.errors import InputError
from fabtir.text.decoding import decode, marked_encoding, plain
from fabtir.text.wording import excerpt

_TOKEN = re.compile(
    r"""(?P<kept>\#[^\n]*|\"\"\"(?:[^\\]|\\.)*?(?:\"{3,5}|\Z)|'''.*?(?:'{3,5}|\Z))
    |(?P<basic>"[A-Za-z]:\\(?!\\)[^"\n]*"|"(?:[^"\\\n]|\\.)*+"|"[^"\n]*\\"(?![^"\n]*"))
    |(?P<literal>'[^'\n]*')
    |(?P<curly>[“”„][^“”"\n]*[“”"]|"[^“”"\n]*[“”](?![^"\n]*")|[‘’'][^‘’'\n]*[‘’'])
    |(?P<bare>[^\#"'“”„‘’]+)
    |(?P<unclosed>[^\n]*)""",
    re.VERBOSE | re.DOTALL,
)
_CODING = re.compile(rb"\A(?:[^\n]*\n)?[ \t]*#[ \t*-]*(?:en)?coding[ \t]*[:=][ \t]*([\w-]+)")
_BOOLEAN = re.compile(r"(?<=[=,\s\[])(true|false)(?=[ \t]*(?:[,}\]\n]|\Z))", re.IGNORECASE)
_TABLE = re.compile(r"^([ \t]*\[\[?)([\w .-]+)(?=\]\]?[ \t]*$|\.\Z)", re.MULTILINE | re.ASCII)
_PATH_KEY = re.compile(r"(file|path|folder|dir|directory)s?\s*=\s*\Z", re.IGNORECASE)
_PATH_VALUE = re.compile(r"\A([A-Za-z]:|\.\.?)\\|\.[A-Za-z]\w{0,4}\Z")
_ADVICE = {
    r"\d,\d": "write numbers with a decimal point and no thousands separator, such as 1234.5",
    r"=\s*[-+]?[\d.]+\s*[^\d\s.#,}\]]": "give the number alone; its unit is in the key's name",
    r"=\s*[^\s\d\"'\[{]": "put text in double quotes",
}


def load(data: bytes) -> dict[str, Any]:
    """Parse TOML. Valid TOML keeps its meaning, except that a path's backslashes are never escapes."""
    text, is_guessed = _decode(data)
    text = re.sub(r"\A\s*```\w*\n(.*)```\s*\Z", r"\n\1", text, flags=re.DOTALL)
    repaired = _repair(text, is_guessed)
    try:
        return tomllib.loads(repaired)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}{_advice(str(error), repaired)}") from None


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page was guessed."""
    if marked_encoding(data):
        return decode(data), False
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        if not (declared := _CODING.match(data)):
            return decode(data), True
        try:
            data.decode(encoding := codecs.lookup(declared[1].decode()).name)
        except (LookupError, ValueError):
            raise InputError(
                f"is not in {declared[1].decode()}, as its `coding` line says; save it as UTF-8"
            ) from None
        return decode(data, encoding), False
    return decode(data), False


def _repair(text: str, is_guessed: bool) -> str:
    pieces: list[str] = []
    tables: dict[str, str] = {}
    for match in _TOKEN.finditer(text):
        piece = match[0]
        if (
            is_guessed
            and match.lastgroup != "bare"
            and not piece.startswith("#")
            and _is_garbled(piece[1:-1])
        ):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"line {line} is neither UTF-8 nor Western European text; save the file as UTF-8, "
                "or name its code page in a first line such as `# coding: cp932`"
            )
        if match.lastgroup == "bare":
            piece = _BOOLEAN.sub(lambda word: word[0].lower(), plain(piece))
            piece = _TABLE.sub(
                lambda table: table[1] + _same_case(table[2], "[[" in table[1], tables), piece
            )
        elif match.lastgroup in ("basic", "curly"):
            piece = _string(piece, pieces[-1][-100:] if pieces else "")
        pieces.append(piece)
    return "".join(pieces)


def _is_garbled(text: str) -> bool:
    """Western words have an accent here and there. Other scripts, read as Western, have little else."""
    if len(text.encode("cp1252", errors="ignore")) < len(text):
        return True
    return bool(
        re.search(
            r"[^\0-\x7f]{3}|[ƒ„†‡ˆ‰‹›˜‚¤¦¨¬¯¸][@-~]|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])", text
        )
    )


def _same_case(name: str, is_array: bool, seen: dict[str, str]) -> str:
    """Spell a table as it was first spelt, since [[Tool]] and [[tool]] would be two lists. Ids keep their case."""
    spelt = ""
    for depth, part in enumerate(name.split(".", 20)):
        spelt = f"{spelt}.{part.strip()}" if depth else part.strip()
        spelt = (
            seen.setdefault(spelt.lower(), spelt)
            if depth == 0 or is_array
            else seen.get(spelt.lower(), spelt)
        )
    return spelt


def _string(quoted: str, before: str) -> str:
    """The string in straight quotes. In a Windows path, \\n and \\t are not escapes."""
    body = quoted[1:-1]
    if "\\" not in body or quoted[0] in "‘’'":
        return json.dumps(body, ensure_ascii=False) if quoted[0] in "‘’'" else f'"{body}"'
    unpaired = body.replace("\\\\", "")
    is_invalid = re.search(r'\\(?![btnfr"]|u[\da-fA-F]{4}|U[\da-fA-F]{8})', unpaired)
    is_path = re.search(r"\\[btnfr]", unpaired) and (
        _PATH_KEY.search(before) or _PATH_VALUE.search(body)
    )
    return json.dumps(body, ensure_ascii=False) if is_invalid or is_path else f'"{body}"'


def _advice(message: str, text: str) -> str:
    if not (place := re.search(r"at (?:line (\d+)|end of document)", message)):
        return ""
    line = text.split("\n")[int(place[1] or 0) - 1].strip()
    if "overwrite" in message or "twice" in message:
        return f": {excerpt(line)}; it is given twice"
    advice = next(
        (f"; {advice}" for pattern, advice in _ADVICE.items() if re.search(pattern, line[:500])), ""
    )
    return f": {excerpt(line)}{advice}" if line else ""
