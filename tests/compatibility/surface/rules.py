"""Which differences from a release's facts break its users: adding passes, and little else does.

A fact must keep its value, unless its aspect is in one of the two tables at the end.
"""

from collections.abc import Callable
from typing import Any

from tests.compatibility.surface.facts import Facts, Key, show

Rule = Callable[[Any, Any], bool]  # of the released value and today's: is the promise kept?

_LONGEST_SHOWN = 4  # in a longer list, the eye misses what differs


def broken(released: Facts, current: Facts) -> list[str]:
    """List each released fact that no longer holds, and each new demand on something released."""
    subjects = released.subjects()
    found = []
    for key in sorted(released.keys() | current.keys()):
        if key.subject not in subjects:
            continue  # nobody uses a new route or table yet, so it may demand what it likes
        if problem := _problem(key, released, current, subjects):
            found.append(f"{key}: {problem}")
    return found


def _problem(key: Key, released: Facts, current: Facts, subjects: set[str]) -> str | None:
    is_demand = key.aspect in _DEMANDS
    if key not in current:
        return None if is_demand else f"removed; it was {show(released[key])}"

    now = current[key]
    if key.aspect == "excludes":
        now = [other for other in now if other in subjects]  # a new flag may exclude an old one
    if key not in released:
        return f"newly demands {show(now)}" if is_demand and now != [] else None

    was = released[key]
    holds = _DEMANDS.get(key.aspect) or _OFFERS.get(key.aspect, _same)
    if holds(was, now):
        return None
    return _difference(was, now)


def _difference(was: Any, now: Any) -> str:
    """Word a change. Of a long list, give only the names that went and came."""
    if isinstance(was, list) and isinstance(now, list) and len(was) > _LONGEST_SHOWN:
        lost = [item for item in was if item not in now]
        gained = [item for item in now if item not in was]
        if lost or gained:
            return f"lost {show(lost)}, and gained {show(gained)}"
    return f"was {show(was)}, and is now {show(now)}"


def _same(was: Any, now: Any) -> bool:
    """Take 1 and 1.0 as one value, but not 1 and true."""
    return was == now and isinstance(was, bool) == isinstance(now, bool)


def _no_fewer(was: list[Any], now: list[Any]) -> bool:
    return all(item in now for item in was)


def _no_more(was: list[Any], now: list[Any]) -> bool:
    return all(item in was for item in now)


def _no_fewer_types(was: list[str], now: list[str]) -> bool:
    if "any" in now:
        return True
    implied = ["integer"] if "number" in now else []
    return _no_fewer(was, now + implied)


def _same_order(was: list[str], now: list[str]) -> bool:
    return [name for name in now if name in was] == was


def _no_higher(was: float, now: float) -> bool:
    return now <= was


def _no_lower(was: float, now: float) -> bool:
    return now >= was


def _wider_bound(was: list[Any], now: list[Any]) -> bool:
    """Compare bounds such as `[">", 0]` and `["<=", 10]`."""
    old_sign, old_limit = was
    new_sign, new_limit = now
    if new_limit == old_limit:
        return new_sign in (old_sign, ">=", "<=")
    return new_limit < old_limit if new_sign.startswith(">") else new_limit > old_limit


# What the user must satisfy. A demand may loosen or go, but may not tighten or appear.
_DEMANDS: dict[str, Rule] = {
    "requires": _no_more,
    "abstract": _no_more,
    "excludes": _no_more,
    "choices": _no_fewer,
    "lower bound": _wider_bound,
    "upper bound": _wider_bound,
    "min size": _no_higher,
    "max size": _no_lower,
    "pattern": _same,
    "written as": _same,
    "multiple of": _same,
    "unique items": _same,
    "refuses unknown keys": _same,
}

# What the user is given. An offer may grow, but may not shrink or go.
_OFFERS: dict[str, Rule] = {
    "accepts": _no_fewer_types,
    "always has": _no_fewer,
    "values": _no_fewer,
    "holds": _no_fewer,
    "exports": _no_fewer,
    "subclass of": _no_fewer,
    "passed by": _no_fewer,
    "labels": _no_fewer,
    "subjects": _no_fewer,
    "order": _same_order,
}
