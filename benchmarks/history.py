"""A year by gas and tool at 200 points, with 1,000 corrections and 50 versions of the site.

    python -m benchmarks.history

The sums are those of `benchmarks.queries`. Each edit lies in the middle of a minute, and the points
that it bears on have hours, minutes and readings there. The corrections are put in force, but the
copied sums are not rebuilt for them: a query reads as much either way.
"""

import asyncio
import copy as copying
import itertools
import random
from collections.abc import Iterator
from datetime import datetime

import tomli_w
from sqlalchemy import text

from benchmarks import queries
from benchmarks.gateway import DAY, HOUR, MINUTE, gateway
from benchmarks.queries import POINTS, RAGGED, YEAR
from fabtir.api.corrections import CorrectionOrder
from fabtir.site.model import parse_site
from fabtir_gateway.corrections import orders
from fabtir_gateway.storage import adjustments, corrections, site_versions, withdrawals
from fabtir_gateway.storage import site as site_tables
from tests.gateway.support import Api

VERSIONS = 50
CORRECTIONS = 1000
SITE = queries.SITE | {"stack": [{"id": "north"}, {"id": "south"}]}
KINDS = (
    {"kind": "flow", "flow": {"slm": 900}},
    {"kind": "scale", "factor": 1.1},
    {"kind": "withdraw"},
    {"kind": "idle"},
)


def edits() -> Iterator[tuple[dict, list[str]]]:
    """Each version of the site, and the points whose totals by tool it cuts."""
    site = copying.deepcopy(SITE)
    for number in range(1, VERSIONS):
        one, other = site["point"][2 * number : 2 * number + 2]
        cut = []
        if number == 20:
            site["accounting"] = {"gwp": {"SF6": 24300}}
            cut = POINTS
        elif number == 40:
            site["accounting"]["gwp_set"] = "AR6"
            cut = POINTS
        elif number % 4 == 0:  # two sample lines change places
            one["tool"], other["tool"] = other["tool"], one["tool"]
            cut = [one["id"], other["id"]]
        elif number % 4 == 1:
            one["flow"] = {"slm": 1000 + number}
        else:
            site["tool"][2 * number]["stack"] = "north" if number % 2 else "south"
        yield site, cut


async def edit(api: Api) -> None:
    edge = RAGGED[0]
    for number, (content, cut) in enumerate(edits(), start=1):
        shift = 17 + 7 * number
        for table, unit, length in (
            ("hours", "day", DAY),
            ("minutes", "hour", HOUR),
            ("readings", "minute", MINUTE),
        ):
            start = api.gateway.calendar.floor(unit, edge)
            await queries.copy(api, table, start, start + length, range(shift, shift + 1), cut)
        site = parse_site(tomli_w.dumps(content).encode(), api.gateway.site.path)
        async with api.gateway.engine.begin() as connection:
            new = await site_versions.draft(connection, site, "bench", edge + shift * DAY, "a test")
            await site_versions.store(connection, new)
    async with api.gateway.engine.begin() as connection:
        stored = await site_tables.sync(connection, site)
    api.gateway.use_site(site, stored)


async def correct(api: Api) -> None:
    random_ = random.Random(0)
    async with api.gateway.engine.begin() as connection:
        for fields in itertools.islice(itertools.cycle(KINDS), CORRECTIONS):
            start: datetime = YEAR[0] + random_.uniform(0, 350) * DAY
            end = start + random_.uniform(0.1, 10) * DAY
            point = random_.choice(POINTS)
            order = CorrectionOrder(point=point, start=start, end=end, reason="a test", **fields)
            new = await corrections.add(
                connection, await orders.of_order(api.gateway, order, "bench")
            )
            if new.kind == "withdraw":
                await withdrawals.add(connection, new, withdrawals.Survey([(start, end)], 1, True))
            else:
                await adjustments.refresh(connection, point, start, end)
    async with api.gateway.engine.connect() as connection:
        await connection.execution_options(isolation_level="AUTOCOMMIT")
        await connection.execute(text("VACUUM ANALYZE"))


async def main() -> None:
    async with gateway(SITE) as (api, database):
        await queries.fill(api)
        print("With no edit and no correction:")
        await queries.time_queries(api, database)
        await edit(api)
        await correct(api)
        print(f"\nWith {VERSIONS} versions and {CORRECTIONS:,} corrections:")
        await queries.time_queries(api, database)


if __name__ == "__main__":
    asyncio.run(main())
