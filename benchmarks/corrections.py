"""What corrections cost: totals with 1,000 of them, and making one over a week of readings.

    python -m benchmarks.corrections

The site and its year are those of `benchmarks.queries`. The 1,000 are stored and put in force, but
no hour is rebuilt for them, since that year has few; a total reads the same rows either way.
"""

import asyncio
import random
import time

import psutil

from benchmarks.gateway import DAY, HOUR, MINUTE, gateway, readings
from benchmarks.queries import LIVE, POINTS, SITE, YEAR, cpu_s, fill
from fabtir.api import CorrectionOrder
from fabtir_cli.output.terminal import print_table
from fabtir_gateway.corrections import orders
from fabtir_gateway.storage import adjustments, corrections, withdrawals
from tests.gateway.support import Api

DAYS = 7  # of a reading a minute, with 10 gases
_VALUES: dict[str, dict[str, object]] = {
    "flow": {"flow": {"slm": 900}},
    "scale": {"factor": 1.1},
    "withdraw": {},
    "idle": {},
}


async def year_cpu_s(api: Api, server: psutil.Process) -> float:
    """The least of three, for a year by gas and tool."""
    taken_s = []
    for _ in range(3):
        before_s = sum(cpu_s(server))
        await api.get("emissions", start=YEAR[0], end=YEAR[1], group_by="gas,tool")
        taken_s.append(sum(cpu_s(server)) - before_s)
    return min(taken_s)


async def add_many(api: Api, count: int) -> None:
    rng = random.Random(1)
    async with api.gateway.engine.begin() as connection:
        for _ in range(count):
            kind = rng.choice(list(_VALUES))
            start = YEAR[0] + rng.random() * 350 * DAY
            end = start + rng.random() * 10 * DAY
            place = {"point": rng.choice(POINTS), "start": start, "end": end, "reason": "many"}
            order = CorrectionOrder.model_validate({"kind": kind} | place | _VALUES[kind])
            stored = await corrections.add(
                connection, await orders.of_order(api.gateway, order, "")
            )
            if kind == "withdraw":
                found = withdrawals.Survey([(start, end)], readings=1, any_counts=True)
                await withdrawals.add(connection, stored, found)
            else:
                await adjustments.refresh(connection, stored.point, start, end)


async def time_one(api: Api, server: psutil.Process) -> None:
    """Correct a flow while the same point's results keep coming."""
    start = LIVE - DAYS * DAY
    for hour in range(0, 24 * DAYS, 8):
        await api.store(*readings("p0", start + hour * HOUR, 8 * 60, 60))
    times = {"start": start.isoformat(), "end": (LIVE + DAY).isoformat()}
    order = {"kind": "flow", "point": "p0", "reason": "one"} | times | _VALUES["flow"]
    live = iter(readings("p0", LIVE + MINUTE, 10_000, 1))
    rows = []
    for dry_run in (True, False):
        began_s = time.perf_counter()
        before_s = sum(cpu_s(server))
        body = order | {"dry_run": dry_run}
        making = asyncio.create_task(api.http.post("/api/v1/corrections", json=body, timeout=3600))
        waits_s = []
        while not making.done():
            sent_s = time.perf_counter()
            await api.store(next(live))
            waits_s.append(time.perf_counter() - sent_s)
            await asyncio.wait([making], timeout=1)
        making.result().raise_for_status()
        figures = (time.perf_counter() - began_s, sum(cpu_s(server)) - before_s, max(waits_s))
        rows.append(("dry run" if dry_run else "made", *(round(each, 1) for each in figures)))
    print_table((f"{DAYS} days", "s", "CPU s", "longest wait of a live result, s"), rows)


async def main() -> None:
    async with gateway({"point": SITE["point"][:1], "tool": SITE["tool"][:1]}) as (api, database):
        await time_one(api, database)
    async with gateway(SITE) as (api, database):
        await fill(api)
        without_s = await year_cpu_s(api, database)
        await add_many(api, 1000)
        with_s = await year_cpu_s(api, database)
        print(f"A year by gas and tool: {without_s:.2f} s of CPU, and {with_s:.2f} with 1,000.")


if __name__ == "__main__":
    asyncio.run(main())
