"""The calibrator's tables."""

from alembic import op

revision = "0001"
down_revision = None

_TABLES = {
    "audit": """
        number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, event_id text UNIQUE, at timestamptz NOT NULL,
        actor text NOT NULL, action text NOT NULL, target text NOT NULL, detail text NOT NULL""",
    "announcement": "key text PRIMARY KEY, kind text NOT NULL, message jsonb NOT NULL, sent boolean NOT NULL",
    "reference": """
        id text PRIMARY KEY, number bigint GENERATED ALWAYS AS IDENTITY, gas text NOT NULL, kind text NOT NULL,
        name text NOT NULL, stated jsonb NOT NULL, data bytea NOT NULL, description jsonb NOT NULL,
        preferred boolean NOT NULL, at timestamptz NOT NULL, actor text NOT NULL""",
    "method_version": """
        method text, version text, bundle bytea NOT NULL, description jsonb NOT NULL, at timestamptz NOT NULL,
        actor text NOT NULL, PRIMARY KEY (method, version)""",
    "validation": """
        number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, version text NOT NULL, passed boolean NOT NULL,
        report jsonb NOT NULL""",
    "activation": """
        number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, method text NOT NULL, version text NOT NULL,
        start timestamptz NOT NULL, rollback boolean NOT NULL, at timestamptz NOT NULL, actor text NOT NULL,
        reason text NOT NULL, FOREIGN KEY (method, version) REFERENCES calibrator.method_version""",
    "site_method": "method text PRIMARY KEY, fingerprint text, problem text",
    "quality_check": """
        id text PRIMARY KEY, number bigint GENERATED ALWAYS AS IDENTITY UNIQUE, instrument text NOT NULL,
        kind text NOT NULL, series text NOT NULL, actor text NOT NULL, requested_at timestamptz NOT NULL, plan jsonb,
        heard_at timestamptz NOT NULL, accepted boolean NOT NULL,
        verdict text NOT NULL, summary text NOT NULL, figures jsonb NOT NULL,
        start timestamptz, "end" timestamptz, judged_at timestamptz, consequence text NOT NULL,
        reach_back_s double precision NOT NULL, method_version text, simulated boolean NOT NULL, reference_id text""",
    "check_result": """
        check_id text REFERENCES calibrator.quality_check, step text, index integer, result jsonb NOT NULL,
        PRIMARY KEY (check_id, step, index)""",
    "series": """
        instrument text, name text, kind text NOT NULL, scheduled_since timestamptz, verdict text, check_id text,
        checked_at timestamptz, due_at timestamptz, overdue_at timestamptz, PRIMARY KEY (instrument, name)""",
    "ruling": """
        number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, instrument text NOT NULL, state text NOT NULL,
        start timestamptz NOT NULL, "end" timestamptz, reason text NOT NULL, at timestamptz NOT NULL,
        actor text NOT NULL""",
}
_APPEND_ONLY = ("audit", "method_version", "validation", "activation", "check_result", "ruling")
_REFUSE = "EXECUTE FUNCTION calibrator.refuse_change()"


def upgrade() -> None:
    for name, columns in _TABLES.items():
        op.execute(f"CREATE TABLE calibrator.{name} ({columns})")
    op.execute("CREATE INDEX ON calibrator.quality_check (instrument, number)")
    op.execute("CREATE INDEX ON calibrator.quality_check (instrument) WHERE verdict = 'pending'")
    op.execute("CREATE INDEX ON calibrator.announcement (key) WHERE NOT sent")
    op.execute("""
        CREATE FUNCTION calibrator.refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN RAISE EXCEPTION 'calibrator.% is a record: its rows cannot be changed or removed', TG_TABLE_NAME; END $$
    """)
    for name in _APPEND_ONLY:
        op.execute(f"CREATE TRIGGER keep BEFORE UPDATE OR DELETE OR TRUNCATE ON calibrator.{name} {_REFUSE}")
    op.execute(f"""
        CREATE TRIGGER keep BEFORE UPDATE OF id, gas, kind, name, stated, data, description, at, actor
        OR DELETE OR TRUNCATE ON calibrator.reference {_REFUSE}
    """)
    op.execute(f"CREATE TRIGGER keep BEFORE DELETE OR TRUNCATE ON calibrator.quality_check {_REFUSE}")
    op.execute(f"""
        CREATE TRIGGER keep_verdict BEFORE UPDATE ON calibrator.quality_check FOR EACH ROW
        WHEN (OLD.verdict IN ('pass', 'fail', 'overdue')) {_REFUSE}
    """)
