"""Reads the database as Grafana does: as the read-only role, with its macros expanded."""

import contextlib
import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import asyncpg

from fabtir.runtime.roles import READER

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARDS = {
    path.stem: json.loads(path.read_text())
    for path in sorted(DEPLOY.glob("grafana/dashboards/*.json"))
}
# A login would bring them. Without `jit = off`, compiling the views takes minutes.
_TAKE_ROLE_SETTINGS = """
    SELECT set_config(split_part(setting, '=', 1), split_part(setting, '=', 2), false)
    FROM pg_roles, unnest(rolconfig) setting WHERE rolname = $1
"""


@contextlib.asynccontextmanager
async def reader(url):
    """Tests share one server, and so the role's password; taking the role on needs none."""
    connection = await asyncpg.connect(url)
    try:
        await connection.execute(_TAKE_ROLE_SETTINGS, READER)
        await connection.execute(f"SET SESSION AUTHORIZATION {READER}")
        yield connection
    finally:
        await connection.close()


def panel_sql(dashboard, title):
    """The SQL of a panel, by its title with or without the part after a comma."""
    panels = DASHBOARDS[dashboard]["panels"]
    panel = next(each for each in panels if title in (each["title"], each["title"].split(",")[0]))
    return panel["targets"][0]["rawSql"]


def expand(sql, variables=None, start=None, end=None, interval=timedelta(minutes=1)):
    """As Grafana's PostgreSQL source does. The range defaults to the last three hours."""
    end, step_s = end or datetime.now(UTC), interval.seconds
    low, high = (f"'{time.isoformat()}'" for time in (start or end - timedelta(hours=3), end))
    sql = re.sub(r"\$__timeFilter\((\w+)\)", rf"\1 BETWEEN {low} AND {high}", sql)
    group = rf'floor(extract(epoch from \1)/{step_s})*{step_s} AS "time"'
    sql = re.sub(r"\$__timeGroupAlias\((\w+), \$__interval(?:, NULL)?\)", group, sql)
    sql = (
        sql.replace("$__timeFrom()", low)
        .replace("$__timeTo()", high)
        .replace("$__interval", f"{step_s // 60}m")
    )
    return re.sub(
        r"\$\{(\w+):sqlstring\}", lambda found: ",".join(map(_quoted, variables[found[1]])), sql
    )


def _quoted(value):
    return "'" + value.replace("'", "''") + "'"
