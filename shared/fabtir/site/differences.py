"""How two sites differ, in plain words that hold no secret."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce
from operator import getitem
from typing import Any

from pydantic import SecretStr

from fabtir.site.model import Site
from fabtir.site.secrets import HIDDEN, every_key

_HIDDEN_URL = "https://hidden.invalid/"
# A driver's options are its own, so these are all that tells which of them are secret.
_SECRET_KEY = re.compile(r"secret|passw|token|credential|auth|key$|^pin$|^pwd$", re.IGNORECASE)
_ADDRESS = re.compile(r"://|\w:\S+@")
_LONGEST_VALUE = 200


def without_secrets(site: Site) -> dict[str, Any]:
    """The keys that the site sets, with a hash in place of each secret. They make a valid site."""
    content = site.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    _put_secrets(site, content, _hide_slowly)
    webhooks = content.get("alarms", {}).get("webhook", [])
    for webhook, keys in zip(site.alarms.webhooks, webhooks, strict=True):
        keys["url"] = _HIDDEN_URL + _hide(str(webhook.url))
    for instrument in content.get("instrument", []):
        instrument["driver"] = _options_without_secrets(instrument["driver"])
    return content


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A line for each key that differs between two answers of `without_secrets`."""
    return list(_of_tables("", _with_defaults(old), _with_defaults(new)))


def differences_of_tables(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The same for any two tables, such as two methods' settings."""
    return list(_of_tables("", old, new))


def _hide(value: object) -> str:
    return HIDDEN + hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@lru_cache(maxsize=256)
def _hide_slowly(secret: str) -> str:
    """A person may have chosen it, so each guess at it must be costly."""
    digest = hashlib.scrypt(secret.encode(), salt=b"fabtir site", n=2**14, r=8, p=1, dklen=8)
    return HIDDEN + digest.hex()


def _put_secrets(site: Site, dumped: Any, written: Callable[[str], str]) -> None:
    """In a site's dump, write each key that is typed as a secret in the given way."""
    for key in every_key(site):
        if isinstance(key.value, SecretStr) and key.value:
            table = reduce(getitem, key.path[:-1], dumped)
            table[key.path[-1]] = written(key.value.get_secret_value())


def _options_without_secrets(value: Any, key: str = "") -> Any:
    if _SECRET_KEY.search(key) or (isinstance(value, str) and _ADDRESS.search(value)):
        return _hide(value)
    if isinstance(value, dict):
        return {name: _options_without_secrets(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [_options_without_secrets(each) for each in value]
    return value


def _with_defaults(content: Mapping[str, Any]) -> dict[str, Any]:
    site = Site.model_validate(content)
    keys = site.model_dump(mode="json", by_alias=True)
    _put_secrets(site, keys, str)  # they are hashes already
    return keys


def _of_tables(prefix: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        before = old.get(key)
        after = new.get(key)
        name = prefix + key
        if before == after:
            continue
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _of_tables(f"{name}.", before, after)
        elif _holds_tables(before) and _holds_tables(after):
            yield from _of_entries(name, _by_id(before), _by_id(after))
        elif HIDDEN in f"{before}" and HIDDEN in f"{after}":
            yield f"{name} has changed"
        else:
            yield f"{name} was {_show(before)}, and is {_show(after)}"


def _of_entries(table: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for id_ in {**old, **new}:
        if id_ not in new:
            yield f"{table} {id_} is removed"
        elif id_ not in old:
            ducting = {key: new[id_].get(key) for key in ("tool", "abatement", "side", "stack")}
            stated = [f"{key} = {_show(value)}" for key, value in ducting.items() if value]
            stated += [
                f"{key} = {_show(value)}"
                for key, value in new[id_].items()
                if value and key in ("flow", "points", "outlet_share", "stack_share")
            ]
            yield f"{table} {id_} is added" + (f", with {', '.join(stated)}" if stated else "")
        else:
            yield from _of_tables(f"{table} {id_}: ", old[id_], new[id_])
    if [id_ for id_ in old if id_ in new] != [id_ for id_ in new if id_ in old]:
        yield f"{table}: the entries are in another order"


def _holds_tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _by_id(entries: Any) -> dict[str, Any]:
    """An entry that has no id of its own goes by its place, counted from 1."""
    by_id = {entry.get("id"): entry for entry in entries}
    if None in by_id or len(by_id) < len(entries):
        return {str(number): entry for number, entry in enumerate(entries, start=1)}
    return by_id


def _show(value: object) -> str:
    if value is None:
        return "not set"
    text = json.dumps(value, ensure_ascii=False, separators=(", ", " = "))
    text = re.sub(f"(?:{_HIDDEN_URL})?{HIDDEN}[0-9a-f]+", "(hidden)", text)
    text = re.sub(r'"(\w+)" = ', r"\1 = ", text)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
