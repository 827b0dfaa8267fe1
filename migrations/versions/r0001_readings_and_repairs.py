"""Meters, readings, the queue, repairs, models and runs."""

from loadrepair.migrations.helpers import execute, partition_by_time

revision = "0001"
down_revision = None

TABLES = """
CREATE TABLE loadrepair.settings (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    default_timezone text NOT NULL DEFAULT 'UTC',
    lease interval NOT NULL DEFAULT '30 seconds' CHECK (lease >= '1 second'),
    max_attempts integer NOT NULL DEFAULT 5 CHECK (max_attempts >= 1),
    retry_delay interval NOT NULL DEFAULT '2 seconds',
    train_minutes float8 NOT NULL DEFAULT 10 CHECK (train_minutes > 0),
    keep_history interval NOT NULL DEFAULT '7 years',
    keep_idle_runs interval NOT NULL DEFAULT '7 days',
    sql_digest text,
    sql_version text
);
INSERT INTO loadrepair.settings DEFAULT VALUES;

CREATE TABLE loadrepair.schedules (
    task text PRIMARY KEY,
    every interval CHECK (every > '0'),
    next_at timestamptz NOT NULL DEFAULT now()
);
INSERT INTO loadrepair.schedules VALUES
    ('watch', '10 seconds', now()),
    ('reconcile', '1 minute', now() + interval '1 minute'),
    ('prune', '1 day', now() + interval '1 day'),
    ('train', '7 days', now() + interval '1 day');

CREATE TABLE loadrepair.runs (
    run_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    job text NOT NULL,
    status text NOT NULL CHECK (status IN ('running', 'done', 'failed', 'lost')),
    worker text NOT NULL,
    device text,
    version text,
    started_at timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    deadline timestamptz,
    meters integer NOT NULL DEFAULT 0,
    rows_written bigint NOT NULL DEFAULT 0,
    warnings text[] NOT NULL DEFAULT '{}',
    error text
);
CREATE INDEX runs_started_at ON loadrepair.runs (started_at);

CREATE TABLE loadrepair.models (
    model_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    job text NOT NULL CHECK (job IN ('detect', 'repair', 'forecast')),
    kind text NOT NULL,
    step interval NOT NULL,
    version integer NOT NULL,
    active boolean NOT NULL DEFAULT false,
    pinned boolean NOT NULL DEFAULT false CHECK (active OR NOT pinned),
    wins boolean NOT NULL,
    trained_from timestamptz NOT NULL,
    trained_until timestamptz NOT NULL,
    meters integer NOT NULL,
    settings jsonb NOT NULL,
    scores jsonb NOT NULL,
    format integer NOT NULL DEFAULT 1,
    weights bytea NOT NULL,
    sha256 bytea NOT NULL,
    run_id bigint,
    created_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (job, kind, step, version)
);
CREATE UNIQUE INDEX models_one_active ON loadrepair.models (job, kind, step) WHERE active;

CREATE TABLE loadrepair.meters (
    meter_id text PRIMARY KEY,
    step interval NOT NULL CONSTRAINT step_must_divide_a_day_from_1_minute_to_1_hour CHECK (
        CASE WHEN step BETWEEN '1 minute' AND '1 hour'
             THEN mod(86400, extract(epoch FROM step)) = 0
                  AND mod(extract(epoch FROM step), 1) = 0
             ELSE false END),
    timezone text NOT NULL DEFAULT 'UTC',
    unit text DEFAULT '',
    grid_offset interval NOT NULL,
    country text,
    inferred boolean NOT NULL DEFAULT false,
    method text NOT NULL DEFAULT 'auto',
    model_id bigint REFERENCES loadrepair.models,
    detection jsonb NOT NULL DEFAULT '{}' CHECK (jsonb_typeof(detection) = 'object'),
    max_gap interval NOT NULL DEFAULT '14 days' CHECK (max_gap BETWEEN '0' AND '400 days'),
    grace interval NOT NULL DEFAULT '36 hours' CHECK (grace >= '0'),
    context interval NOT NULL DEFAULT '28 days' CHECK (context BETWEEN '1 day' AND '800 days')
);

-- No foreign key to meters: it would triple the time of a COPY.
-- Never drop a column: TimescaleDB before 2.26.4 can then crash in the triggers.
CREATE TABLE loadrepair.readings (
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    value float8,
    estimated boolean NOT NULL DEFAULT false,
    PRIMARY KEY (meter_id, ts)
);

CREATE TABLE loadrepair.reading_history (
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    action text NOT NULL CHECK (action IN ('corrected', 'deleted', 'late')),
    is_register boolean NOT NULL DEFAULT false,
    old_value float8,
    new_value float8,
    changed_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    changed_by text NOT NULL
);
CREATE INDEX reading_history_slot ON loadrepair.reading_history (meter_id, ts);
CREATE INDEX reading_history_changed_at ON loadrepair.reading_history USING brin (changed_at);

-- Writers only append here, so they never wait for each other or for a worker.
CREATE TABLE loadrepair.changes (
    change_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    meter_id text NOT NULL,
    first_ts timestamptz NOT NULL,
    last_ts timestamptz NOT NULL,
    cause text NOT NULL,
    priority smallint NOT NULL,
    job text NOT NULL DEFAULT 'repair',
    lane text NOT NULL DEFAULT 'cpu',
    state text NOT NULL DEFAULT 'pending',
    source_id integer,
    options jsonb,
    error text,
    logged_at timestamptz NOT NULL DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_analyze_scale_factor = 0.02);
CREATE INDEX changes_meter ON loadrepair.changes (meter_id);
CREATE INDEX changes_in_order ON loadrepair.changes (lane, priority, change_id)
    WHERE state = 'pending';

CREATE TABLE loadrepair.meter_state (
    meter_id text PRIMARY KEY,
    token bigint NOT NULL DEFAULT 0,
    leased_by text,
    busy_until timestamptz NOT NULL DEFAULT 'epoch',
    attempts integer NOT NULL DEFAULT 0,
    error text,
    first_ts timestamptz,
    last_ts timestamptz,
    silent_until timestamptz,
    habits jsonb,
    habits_until timestamptz,
    peers text[]
) WITH (fillfactor = 50);

CREATE TABLE loadrepair.repairs (
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    value float8,
    raw_value float8,
    lower float8,
    upper float8,
    quality text NOT NULL
        CHECK (quality IN ('measured', 'suspect', 'estimated', 'edited', 'missing', 'off_grid')),
    reason text NOT NULL,
    method text,
    model_id bigint,
    run_id bigint NOT NULL,
    repaired_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (meter_id, ts)
);
CREATE INDEX repairs_to_review ON loadrepair.repairs (meter_id, ts)
    WHERE quality IN ('suspect', 'missing', 'off_grid', 'edited');

CREATE TABLE loadrepair.repair_history (
    LIKE loadrepair.repairs,
    superseded_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    superseded_by bigint NOT NULL
);
CREATE INDEX repair_history_slot ON loadrepair.repair_history (meter_id, ts);
CREATE INDEX repair_history_superseded_at ON loadrepair.repair_history USING brin (superseded_at);

CREATE TABLE loadrepair.backtests (
    meter_id text PRIMARY KEY,
    scores jsonb NOT NULL,
    run_id bigint NOT NULL,
    scored_at timestamptz NOT NULL DEFAULT now()
);
"""


def upgrade() -> None:
    execute(TABLES)
    partition_by_time("readings", "30 days")
    partition_by_time("repairs", "360 days")
