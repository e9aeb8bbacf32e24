"""What an edit of the site that is dated back does to the totals since."""

import math
from datetime import datetime

from fabtir.api.emissions import Boundary, EmissionRow, EmissionsQuery, Group
from fabtir.api.site import EffectOn, SiteEffect
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.totals import emissions_in
from fabtir_gateway.context import Gateway
from fabtir_gateway.history.model import History, Version

_QUESTIONS: dict[EffectOn, tuple[list[Group], Boundary]] = {
    "fab": (["gas"], "fab"),
    "stack": (["stack", "gas"], "fab"),
    "tool": (["tool", "gas"], "tool"),
    "tool_after_abatement": (["tool", "gas"], "fab"),
}
_ROUNDING_KG = 1e-12

_Rows = dict[tuple[str, str], EmissionRow]  # by tool or stack, and gas


async def effects_of(gateway: Gateway, version: Version, since: datetime) -> list[SiteEffect]:
    """The totals from `since` until now that storing this version changes."""
    query = EmissionsQuery(start=since, end=max(since, gateway.clock.now()))
    effects = []
    async with open_ledger(gateway, query) as before:
        after = await before.under(History([*before.history.versions, version]))
        for of, (group_by, boundary) in _QUESTIONS.items():
            asked = query.model_copy(update={"group_by": group_by, "boundary": boundary})
            old = await _rows(before, asked)
            new = await _rows(after, asked)
            effects += [_effect(of, key, old, new) for key in sorted({*old, *new})]
    return [effect for effect in effects if _differs(effect)]


async def _rows(ledger: Ledger, query: EmissionsQuery) -> _Rows:
    rows = (await emissions_in(ledger, query)).rows
    return {(row.tool or row.stack or "", row.gas or ""): row for row in rows}


def _effect(of: EffectOn, key: tuple[str, str], old: _Rows, new: _Rows) -> SiteEffect:
    id_, gas = key
    return SiteEffect(
        of=of,
        id=id_ or None,
        gas=gas,
        before_kg=old[key].mass_kg if key in old else 0,
        after_kg=new[key].mass_kg if key in new else 0,
        before_co2e_kg=old[key].co2e_kg if key in old else 0,
        after_co2e_kg=new[key].co2e_kg if key in new else 0,
    )


def _differs(effect: SiteEffect) -> bool:
    pairs = ((effect.before_kg, effect.after_kg), (effect.before_co2e_kg, effect.after_co2e_kg))
    return not all(math.isclose(old or 0, new or 0, abs_tol=_ROUNDING_KG) for old, new in pairs)
