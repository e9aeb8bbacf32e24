"""How long each Grafana panel's SQL takes for a long-running fab of 200 points and 10 gases.

Run from the project's root:
    python -m benchmarks.dashboards [--database-url URL_OF_AN_EMPTY_DATABASE]
One point's sums are stored in the usual way and copied: months and days for a year, hours for a
month, minutes for a day, and a reading a second for 20 minutes. That takes a few GB.
"""

import argparse
import asyncio
import statistics
import time
from datetime import UTC, datetime

import asyncpg
from sqlalchemy import text

from benchmarks.gateway import DAY, HOUR, MINUTE, SECOND, gateway, readings
from fabtir.runtime import database
from fabtir_cli.operations.target import SCHEMAS
from fabtir_cli.output.terminal import print_table
from fabtir_gateway import jobs
from tests.deploy.reader import DASHBOARDS, expand, reader

TOOLS = [f"t{number}" for number in range(99)]
POINTS = [
    *({"id": tool, "tool": tool} for tool in TOOLS),
    *({"id": f"{tool}-out", "abatement": tool, "side": "outlet"} for tool in TOOLS),
    *({"id": stack, "stack": stack} for stack in ("s0", "s1")),
]
SITE = {
    "method": [{"id": "pfc", "file": "method.toml"}],
    "stack": [{"id": "s0"}, {"id": "s1"}],
    "abatement": [{"id": tool, "stack": f"s{number % 2}"} for number, tool in enumerate(TOOLS)],
    "tool": [{"id": tool, "abatement": tool} for tool in TOOLS],
    "point": POINTS,
    "alarms": {"silent": {"enabled": False}},
    "instrument": [
        {
            "id": point["id"],
            "method": "pfc",
            "points": [point["id"]],
            "driver": {"kind": "simulator"},
        }
        for point in POINTS
    ],
}
HOUR_START = datetime(2025, 1, 16, 12, tzinfo=UTC)
NOW = HOUR_START + 30 * MINUTE  # so that both ends of a range fall within an hour
# Each with the $__interval that Grafana would choose for a panel 1,000 pixels wide.
RANGES = {
    "6 hours": (6 * HOUR, MINUTE),
    "24 hours": (DAY, MINUTE),
    "30 days": (30 * DAY, 30 * MINUTE),
    "a year": (365 * DAY, 6 * HOUR),
}
SLOW_S = 0.1


async def spread(connection, table, where, step, count):
    """Copy the first point's chosen rows to every point, at `count` steps into the past."""
    columns = (await connection.execute(text(f"SELECT * FROM gateway.{table} LIMIT 0"))).keys()
    times = ("bucket", "first_at", "last_at", "start_at", "end_at", "stored_at")
    changed = {name: f"{name} - back * interval '1 {step}'" for name in times}
    changed |= {"point": "p", "instrument": "p", "scan_id": "scan_id || back"}
    statement = f"""
        WITH source AS MATERIALIZED (SELECT * FROM gateway.{table} WHERE point = 't0' AND {where})
        INSERT INTO gateway.{table} SELECT {", ".join(changed.get(name, name) for name in columns)}
        FROM generate_series(:count - 1, 0, -1) back, LATERAL (
            SELECT * FROM unnest(CAST(:points AS text[])) p, source WHERE back >= 0 OFFSET 0
        ) copies ON CONFLICT DO NOTHING
    """
    await connection.execute(
        text(statement), {"points": [point["id"] for point in POINTS], "count": count}
    )


async def fill(api):
    await database.migrate(api.gateway.engine, SCHEMAS["calibrator"], "calibrator")
    last_minute = readings("t0", NOW - MINUTE, 60, 1)
    await api.store(*(each.model_copy(update={"instrument": "t0"}) for each in last_minute))
    await jobs.seal(api.gateway)
    async with api.gateway.engine.connect() as connection:
        await connection.execution_options(isolation_level="AUTOCOMMIT")
        await spread(connection, "months", "true", "month", 12)
        await spread(connection, "days", "true", "day", 365)
        await spread(connection, "hours", "true", "hour", 31 * 24)
        await spread(connection, "minutes", "true", "minute", DAY // MINUTE)
        await spread(connection, "readings", f"start_at = '{NOW - SECOND}'", "second", 1200)
        for statement in ("VACUUM ANALYZE", "CHECKPOINT"):
            await connection.execute(text(statement))


async def timed(grafana, sql):
    """The median of three runs, in seconds."""
    elapsed = []
    for _ in range(3):
        began = time.perf_counter()
        try:
            await grafana.fetch(sql)
        except asyncpg.QueryCanceledError:
            return float("inf")
        elapsed.append(time.perf_counter() - began)
    return round(statistics.median(elapsed), 2)


async def time_panels(grafana):
    rows = []
    for name, dashboard in DASHBOARDS.items():
        chosen, queries = {}, {}
        for variable in dashboard["templating"]["list"]:
            values = [
                value
                for (value,) in await grafana.fetch(
                    expand(variable["query"], chosen, NOW - DAY, NOW)
                )
            ]
            chosen[variable["name"]] = values if variable.get("multi") else values[:1]
            queries[f"${variable['name']}"] = variable["query"]
        queries |= {panel["title"]: panel["targets"][0]["rawSql"] for panel in dashboard["panels"]}
        for title, sql in queries.items():
            times_s = [
                await timed(grafana, expand(sql, chosen, NOW - span, NOW, step))
                for span, step in RANGES.values()
            ]
            rows.append((name, title, *times_s))
    print_table(
        ("dashboard", "panel", *(f"{name}, s" for name in RANGES)),
        [r for r in rows if max(r[2:]) >= SLOW_S],
    )
    print(f"The other {sum(max(row[2:]) < SLOW_S for row in rows)} queries took under {SLOW_S} s.")


async def main(args):
    async with gateway(SITE, args.database_url) as (api, _):
        await fill(api)
        async with reader(api.gateway.settings.database_url.get_secret_value()) as grafana:
            await grafana.execute(
                "SET jit = off; SET statement_timeout = '60s'"
            )  # as when the role logs in
            await time_panels(grafana)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database-url", help="a superuser's, in place of the embedded PostgreSQL")
    asyncio.run(main(parser.parse_args()))
