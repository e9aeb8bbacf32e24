"""Compares today's values with recorded ones. A field may be added, but not lost or changed."""

import math
from collections.abc import Iterator

# Sums of stored numbers differ only by the order in which they are added.
ROUNDING = 1e-9
_MOST_SHOWN = 20


def assert_kept(expected, found, *, relative: float = ROUNDING, absolute: float = 0.0) -> None:
    """Fail, naming each place, unless `found` holds all of `expected`."""
    problems = list(_differences(expected, found, "", relative, absolute))
    assert not problems, "\n".join([f"{len(problems)} differences:", *problems[:_MOST_SHOWN]])


def _differences(expected, found, place: str, relative: float, absolute: float) -> Iterator[str]:
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, value in expected.items():
            if key in found:
                yield from _differences(value, found[key], f"{place}/{key}", relative, absolute)
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(expected, list) and isinstance(found, list):
        if len(expected) != len(found):
            yield f"{place} had {len(expected)} items, and has {len(found)}: {found!r:.300}"
            return
        for index, value in enumerate(expected):
            yield from _differences(value, found[index], f"{place}/{index}", relative, absolute)
    elif not _same(expected, found, relative, absolute):
        yield f"{place} was {expected!r:.300}, and is {found!r:.300}"


def _same(expected, found, relative: float, absolute: float) -> bool:
    if isinstance(expected, float) and isinstance(found, int | float):
        return math.isclose(expected, found, rel_tol=relative, abs_tol=absolute)
    return expected == found
