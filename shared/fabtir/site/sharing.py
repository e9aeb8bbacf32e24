"""A site as it travels between services: with no secret, and completed by whoever receives it."""

from typing import Any

from pydantic import ValidationError

from fabtir.errors import InputError
from fabtir.site.differences import without_secrets
from fabtir.site.model import Site

# All that acquirers, analyzers and the calibrator work by. Any other table stays in the gateways.
_SHARED_KEYS = (
    *("timezone", "stack", "abatement", "tool", "point", "accounting"),
    *("instrument", "method", "archive", "quality"),
)
_WITHHELD = "(withheld)"


def shareable(site: Site) -> dict[str, Any]:
    """What any service may be told. A driver's addresses and passwords are left out."""
    content = without_secrets(site)
    for instrument, keys in zip(site.instruments, content.get("instrument", []), strict=True):
        stated = instrument.model_dump(mode="json")["driver"]
        # Not even as the hashes that are stored, against which one could try guesses.
        keys["driver"] = {
            key: value if value == stated[key] else _WITHHELD
            for key, value in keys["driver"].items()
        }
    return {key: content[key] for key in _SHARED_KEYS if key in content}


def completed(received: dict[str, Any], own: Site) -> Site:
    """The site that `shareable` or `without_secrets` gave, with the secrets that `own` has.

    Whether they are the right ones shows only by comparing the result with what was wanted.
    """
    plain = own.model_dump(by_alias=True, exclude_defaults=True)
    try:
        site = Site.model_validate(_restored(received, without_secrets(own), plain))
    except ValidationError:
        raise InputError("the site has keys that this release lacks; upgrade fabtir") from None
    return own.model_copy(update=dict(site))  # which keeps the path


def _restored(received: Any, hidden: Any, plain: Any) -> Any:
    """`hidden` and `plain` are the receiver's own value at the same place, in its two forms."""
    if received in (hidden, _WITHHELD):
        return plain
    if isinstance(received, dict) and isinstance(hidden, dict) and isinstance(plain, dict):
        return {
            key: _restored(value, hidden[key], plain[key]) if key in plain else value
            for key, value in received.items()
        }
    if isinstance(received, list) and isinstance(hidden, list):
        own = {_id(pair[0]): pair for pair in zip(hidden, plain, strict=True) if _id(pair[0])}
        return [_restored(item, *own[_id(item)]) if _id(item) in own else item for item in received]
    return received


def _id(item: object) -> object:
    return item.get("id") if isinstance(item, dict) else None
