"""What a dashboard can rest on: the SQL schema `views`, and the uids of the ready dashboards."""

import json
import re

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.runtime.database import create_engine, migrate
from fabtir.runtime.settings import Settings
from fabtir_cli.operations.target import SCHEMAS
from tests.compatibility.surface.environment import only_variables
from tests.compatibility.surface.facts import ROOT, Facts

# Names that begin with an underscore only serve the functions.
_VIEWS = text("""
    SELECT oid, relname AS name, has_table_privilege('fabtir_reader', oid, 'SELECT') AS readable
    FROM pg_class
    WHERE relnamespace = 'views'::regnamespace AND relkind IN ('v', 'm', 'r')
        AND NOT starts_with(relname, '_')
""")
_FUNCTIONS = text("""
    SELECT p.oid, proname AS name, pronargs - pronargdefaults AS required, typrelid AS row_type,
        has_function_privilege('fabtir_reader', p.oid, 'EXECUTE') AS readable
    FROM pg_proc p JOIN pg_type t ON t.oid = prorettype
    WHERE pronamespace = 'views'::regnamespace AND NOT starts_with(proname, '_')
""")
_COLUMNS = text("""
    SELECT attname AS name, format_type(atttypid, atttypmod) AS type FROM pg_attribute
    WHERE attrelid = :oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
""")
_ARGUMENTS = text("""
    SELECT a.name, format_type(a.type, NULL) AS type, coalesce(a.mode, 'i') = 'i' AS is_input,
        pg_get_function_arg_default(p.oid, a.number::int) AS default
    FROM pg_proc p,
        unnest(coalesce(proallargtypes, proargtypes::oid[]), proargnames, proargmodes)
        WITH ORDINALITY AS a(type, name, mode, number)
    WHERE p.oid = :oid ORDER BY a.number
""")


async def collect(empty_database_url: str) -> Facts:
    facts = Facts()
    with only_variables():
        engine = create_engine(Settings(database_url=empty_database_url))
    try:
        for schema, scripts in SCHEMAS.items():
            await migrate(engine, scripts, schema)
        async with engine.connect() as connection:
            await _views(facts, connection)
            await _functions(facts, connection)
    finally:
        await engine.dispose()
    _uids(facts)
    return facts


async def _views(facts: Facts, connection: AsyncConnection) -> None:
    for view in await connection.execute(_VIEWS):
        name = f"views.{view.name}"
        facts.add(name, "open to the reader", view.readable)
        columns = await connection.execute(_COLUMNS, {"oid": view.oid})
        for position, column in enumerate(columns):
            _placed(facts, f"{name}.{column.name}", position, column.type)


async def _functions(facts: Facts, connection: AsyncConnection) -> None:
    for function in await connection.execute(_FUNCTIONS):
        name = f"views.{function.name}"
        facts.add(f"{name}()", "open to the reader", function.readable)

        arguments = list(await connection.execute(_ARGUMENTS, {"oid": function.oid}))
        inputs = [argument for argument in arguments if argument.is_input]
        required = [argument.name for argument in inputs[: function.required]]
        facts.add(f"{name}()", "requires", required)
        for position, argument in enumerate(inputs):
            _placed(facts, f"{name}({argument.name})", position, argument.type)
            if argument.default is not None:
                facts.add(f"{name}({argument.name})", "default", argument.default)

        # A function either lists its columns, or returns the rows of a view.
        columns = [argument for argument in arguments if not argument.is_input]
        columns += await connection.execute(_COLUMNS, {"oid": function.row_type})
        for position, column in enumerate(columns):
            _placed(facts, f"{name}().{column.name}", position, column.type)


def _placed(facts: Facts, subject: str, position: int, sql_type: str) -> None:
    facts.add(subject, "position", position)
    facts.add(subject, "type", sql_type)


def _uids(facts: Facts) -> None:
    folder = ROOT / "deploy" / "grafana"
    for path in (folder / "dashboards").glob("*.json"):
        dashboard = json.loads(path.read_text(encoding="utf-8"))
        facts.add(f"dashboard {dashboard['uid']}", "exists", True)
    for path in (folder / "provisioning" / "datasources").glob("*.yml"):
        for uid in re.findall(r"^\s*uid: (\S+)", path.read_text(encoding="utf-8"), re.MULTILINE):
            facts.add(f"data source {uid}", "exists", True)
