"""The scan archive, reprocessing jobs, alarms, webhooks, and the pipeline's lag and losses."""

from alembic import op

revision = "0003"
down_revision = "0002"

_ARCHIVE = """
CREATE TABLE gateway.archive (
    start_at timestamptz NOT NULL, stored_at timestamptz NOT NULL, path_m float8, size_bytes integer NOT NULL,
    instrument text NOT NULL, scan_id text NOT NULL, point text, background_id text,
    kind text NOT NULL,  -- background, check or sample: each has its own retention
    scan bytea NOT NULL,  -- the message as it travelled, which carries its own version
    PRIMARY KEY (instrument, scan_id)
);
ALTER TABLE gateway.archive ALTER scan SET STORAGE EXTERNAL;  -- noise does not compress
CREATE INDEX archive_by_age ON gateway.archive (kind, stored_at);
CREATE INDEX archive_by_point ON gateway.archive (point, start_at);
CREATE INDEX archive_by_background ON gateway.archive (instrument, background_id);
CREATE TABLE gateway.reprocessings (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    state text NOT NULL DEFAULT 'queued', created_at timestamptz NOT NULL, finished_at timestamptz,
    actor text NOT NULL, reason text NOT NULL, method text NOT NULL, version text NOT NULL,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL, point text, instrument text,
    readings bigint NOT NULL DEFAULT 0, readings_s float8 NOT NULL DEFAULT 0,
    scans bigint NOT NULL DEFAULT 0, revised bigint NOT NULL DEFAULT 0, failed bigint NOT NULL DEFAULT 0,
    unchanged bigint NOT NULL DEFAULT 0, covered_s float8 NOT NULL DEFAULT 0, detail text,
    last_start_at timestamptz, last_instrument text, last_scan_id text  -- where to carry on
);
CREATE TABLE gateway.leases (name text PRIMARY KEY, holder text NOT NULL, term bigint NOT NULL, until_at timestamptz)
"""

_ALARMS = """
CREATE TABLE gateway.alarms (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind text NOT NULL, rule text NOT NULL, subject text NOT NULL, severity text NOT NULL, message text NOT NULL,
    gas text, value float8, threshold float8, unit text, instrument text, scan_id text,
    since timestamptz NOT NULL, raised_at timestamptz NOT NULL, cleared_at timestamptz,
    acknowledged_at timestamptz, acknowledged_by text, note text
);
CREATE UNIQUE INDEX alarms_active ON gateway.alarms (kind, rule, subject) WHERE cleared_at IS NULL;
CREATE TABLE gateway.deliveries (
    number integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, id text NOT NULL,
    alarm integer NOT NULL REFERENCES gateway.alarms, webhook text NOT NULL, event text NOT NULL, body text NOT NULL,
    state text NOT NULL DEFAULT 'pending', attempts integer NOT NULL DEFAULT 0, error text,
    created_at timestamptz NOT NULL DEFAULT now(), due_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX deliveries_by_alarm ON gateway.deliveries (alarm);
CREATE INDEX deliveries_pending ON gateway.deliveries (webhook, number) WHERE state = 'pending';
CREATE TABLE gateway.check_states (
    instrument text NOT NULL, series text NOT NULL, at timestamptz NOT NULL, verdict text NOT NULL,
    summary text NOT NULL, PRIMARY KEY (instrument, series)
)
"""

_PIPELINE = """
CREATE TABLE gateway.pipeline (
    stage text PRIMARY KEY, checked_at timestamptz NOT NULL, waiting bigint NOT NULL, lag_s float8 NOT NULL,
    passed bigint NOT NULL, deliveries bigint NOT NULL, terminated bigint NOT NULL  -- NATS's counters, as last seen
);
CREATE TABLE gateway.pipeline_minutes (
    bucket timestamptz NOT NULL, stage text NOT NULL,
    waiting bigint NOT NULL, lag_s float8 NOT NULL, discarded bigint NOT NULL, PRIMARY KEY (bucket, stage)
);
CREATE TABLE gateway.losses (
    cause text NOT NULL, subject text NOT NULL, count bigint NOT NULL, last_at timestamptz NOT NULL DEFAULT now(),
    alarmed bigint NOT NULL DEFAULT 0,  -- the count that an alarm has told of
    counter bigint NOT NULL DEFAULT 0,  -- an acquirer's own count, as last seen
    detail text, PRIMARY KEY (cause, subject)
)
"""

# A trigger counts each letter once, whichever gateway stores it and however often it comes.
_COUNT_DEAD_LETTER = """
CREATE FUNCTION gateway.count_dead_letter() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO gateway.losses AS l (cause, subject, count, detail)
    VALUES ('dead_letters', coalesce(NEW.instrument, 'site'), 1, NEW.cause)
    ON CONFLICT (cause, subject) DO UPDATE SET count = l.count + 1, last_at = now(), detail = excluded.detail;
    RETURN NULL;
END $$
"""


def upgrade() -> None:
    for statement in ";".join((_ARCHIVE, _ALARMS, _PIPELINE)).split(";"):
        op.execute(statement)
    op.execute(_COUNT_DEAD_LETTER)
    op.execute(
        "CREATE TRIGGER counted AFTER INSERT ON gateway.dead_letters "
        "FOR EACH ROW EXECUTE FUNCTION gateway.count_dead_letter()"
    )
