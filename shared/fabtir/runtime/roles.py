"""The database roles of the services and of Grafana, as a superuser sets them up.

Each service owns its own schema and its views, since it migrates them. The gateway may also read
the calibrator's schema, since backups are taken beside it.
"""

from collections.abc import Mapping
from typing import Any

READER = "fabtir_reader"
GATEWAY = "fabtir_gateway"
CALIBRATOR = "fabtir_calibrator"
OF_SERVICE = {"gateway": GATEWAY, "calibrator": CALIBRATOR}  # a service's schema has its name

MIGRATION_LOCK = 0xFAB712  # any number, but the same in every service and release

# A role belongs to the whole server, so another database's service may be creating it just now.
CREATE_READER = f"""
    IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = '{READER}') THEN
        BEGIN
            CREATE ROLE {READER};
            ALTER ROLE {READER} SET statement_timeout = '60s';
            ALTER ROLE {READER} SET jit = off;
        EXCEPTION WHEN duplicate_object OR unique_violation THEN NULL;
        END;
    END IF;
"""
# The first migration makes hypertables if it finds TimescaleDB, which a service's role cannot see
# until the extension is there. The migrations create their schemas, and a restore creates both.
_PREPARE = f"""
DO $$ DECLARE service text; BEGIN
    {CREATE_READER}
    IF current_setting('shared_preload_libraries') LIKE '%timescaledb%'
        AND to_regnamespace('gateway') IS NULL
    THEN
        CREATE EXTENSION IF NOT EXISTS timescaledb;
    END IF;
    FOREACH service IN ARRAY ARRAY['{GATEWAY}', '{CALIBRATOR}'] LOOP
        IF to_regrole(service) IS NULL THEN
            EXECUTE format('CREATE ROLE %I', service);
        END IF;
        EXECUTE format('GRANT CONNECT, CREATE ON DATABASE %I TO %I', current_database(), service);
    END LOOP;
    EXECUTE format('GRANT TEMPORARY ON DATABASE %I TO {GATEWAY}', current_database());
    CREATE SCHEMA IF NOT EXISTS views;
    GRANT USAGE, CREATE ON SCHEMA views TO {GATEWAY}, {CALIBRATOR};
    GRANT USAGE ON SCHEMA views TO {READER};
END $$
"""
# A statement for each object that its service does not own yet. A view is the calibrator's if it
# reads the calibrator's tables. Sequences come last, since a table takes its own along.
_HAND_OVER = f"""
    WITH objects AS (
        SELECT classid, objid, nspname FROM pg_depend JOIN pg_namespace n ON n.oid = refobjid
        WHERE refclassid = CAST('pg_namespace' AS regclass) AND deptype = 'n'
            AND nspname IN ('gateway', 'calibrator', 'views')
        UNION
        SELECT tableoid, oid, nspname FROM pg_namespace WHERE nspname IN ('gateway', 'calibrator')
    ), owners AS (
        SELECT classid, objid, CASE WHEN nspname = 'calibrator' OR nspname = 'views' AND EXISTS (
            SELECT FROM pg_rewrite rule
            JOIN pg_depend used ON (used.classid, used.objid) = (rule.tableoid, rule.oid)
            JOIN pg_class source ON (used.refclassid, used.refobjid) = (source.tableoid, source.oid)
            WHERE rule.ev_class = objects.objid
                AND source.relnamespace = to_regnamespace('calibrator')
        ) THEN '{CALIBRATOR}' ELSE '{GATEWAY}' END AS owner
        FROM objects
    )
    SELECT format(
        'ALTER %s %s OWNER TO %I', replace(type, 'statistics object', 'statistics'), identity, owner
    )
    FROM owners, pg_identify_object(classid, objid, 0)
    WHERE NOT EXISTS (
        SELECT FROM pg_shdepend owned JOIN pg_database d ON d.oid = owned.dbid
        WHERE d.datname = current_database() AND owned.deptype = 'o'
            AND (owned.classid, owned.objid) = (owners.classid, owners.objid)
            AND owned.refobjid = to_regrole(owner)
    )
    ORDER BY type = 'sequence'
"""
_LET_GATEWAY_BACK_UP = f"""
DO $$ BEGIN
    ALTER DEFAULT PRIVILEGES FOR ROLE {CALIBRATOR} GRANT USAGE ON SCHEMAS TO {GATEWAY};
    ALTER DEFAULT PRIVILEGES FOR ROLE {CALIBRATOR} GRANT SELECT ON TABLES TO {GATEWAY};
    ALTER DEFAULT PRIVILEGES FOR ROLE {CALIBRATOR} GRANT SELECT ON SEQUENCES TO {GATEWAY};
    IF to_regnamespace('calibrator') IS NOT NULL THEN
        GRANT USAGE ON SCHEMA calibrator TO {GATEWAY};
        GRANT SELECT ON ALL TABLES IN SCHEMA calibrator TO {GATEWAY};
        GRANT SELECT ON ALL SEQUENCES IN SCHEMA calibrator TO {GATEWAY};
    END IF;
END $$
"""
# A password travels as a parameter, to stay out of the logged statement.
_NAME_LOGIN = "SELECT set_config('fabtir.role', $1, true), set_config('fabtir.password', $2, true)"
_LET_IN = """
DO $$ BEGIN
    EXECUTE format(
        'ALTER ROLE %I LOGIN PASSWORD %L',
        current_setting('fabtir.role'), current_setting('fabtir.password')
    );
END $$
"""


async def set_up(superuser: Any, passwords: Mapping[str, str]) -> None:
    """Make the roles, give each what is its own, and let in those that `passwords` names.

    `superuser` is an asyncpg connection within a transaction. Run this before each start: it also
    hands over what an earlier release or a restore has made. Done again, it locks no table.
    """
    await superuser.execute("SELECT pg_advisory_xact_lock($1)", MIGRATION_LOCK)
    await superuser.execute(_PREPARE)
    for (statement,) in await superuser.fetch(_HAND_OVER):
        await superuser.execute(statement)
    await superuser.execute(_LET_GATEWAY_BACK_UP)
    for role, password in passwords.items():
        await superuser.execute(_NAME_LOGIN, role, password)
        await superuser.execute(_LET_IN)
