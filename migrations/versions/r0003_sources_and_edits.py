"""Attached tables, register reads, outages, edits, closed periods and granted roles."""

from loadrepair.migrations.helpers import execute, partition_by_time

revision = "0003"
down_revision = "0002"

TABLES = """
CREATE TABLE loadrepair.register_reads (
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    value float8,
    PRIMARY KEY (meter_id, ts)
);

CREATE TABLE loadrepair.sources (
    source_id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    relation regclass NOT NULL,
    built_in boolean NOT NULL DEFAULT false,
    meter_column name NOT NULL,
    time_column name NOT NULL,
    value_column name NOT NULL,
    estimated_column name,
    prefix text NOT NULL DEFAULT '',
    timezone text,
    stamp_timezone text,
    stamps text NOT NULL DEFAULT 'start' CHECK (stamps IN ('start', 'end')),
    step interval,
    unit text,
    cumulative boolean NOT NULL DEFAULT false,
    mode text NOT NULL CHECK (mode IN ('triggers', 'poll')),
    mode_reason text,
    poll_every interval NOT NULL DEFAULT '1 minute',
    retained_from timestamptz,
    discovered_key text,
    discovered_at timestamptz,
    attached_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (relation, prefix, cumulative)
);
INSERT INTO loadrepair.sources (relation, built_in, meter_column, time_column, value_column,
                                estimated_column, cumulative, mode, discovered_at)
VALUES ('loadrepair.readings', true, 'meter_id', 'ts', 'value', 'estimated', false, 'triggers',
        now()),
       ('loadrepair.register_reads', true, 'meter_id', 'ts', 'value', NULL, true, 'triggers',
        now());

-- One key column per type, so that a join on it can use the attached table's own index.
CREATE TABLE loadrepair.source_meters (
    meter_id text NOT NULL,
    source_id integer NOT NULL REFERENCES loadrepair.sources ON DELETE CASCADE,
    text_key text,
    integer_key bigint,
    uuid_key uuid,
    polled_at timestamptz NOT NULL DEFAULT 'epoch',
    reconciled_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (meter_id, source_id)
);
CREATE INDEX source_meters_reconciled_at ON loadrepair.source_meters (reconciled_at);
INSERT INTO loadrepair.source_meters (meter_id, source_id, text_key)
SELECT meter_id, 1, meter_id FROM loadrepair.meter_state;

CREATE TABLE loadrepair.fingerprints (
    meter_id text NOT NULL,
    source_id integer NOT NULL REFERENCES loadrepair.sources ON DELETE CASCADE,
    day timestamptz NOT NULL,
    digest bigint NOT NULL,
    PRIMARY KEY (meter_id, source_id, day)
);

CREATE TABLE loadrepair.outages (
    outage_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    meter_id text NOT NULL,
    started_at timestamptz NOT NULL CHECK (isfinite(started_at)),
    ended_at timestamptz CHECK (ended_at > started_at AND isfinite(ended_at)),
    note text
);
CREATE INDEX outages_meter ON loadrepair.outages (meter_id, started_at);

CREATE TABLE loadrepair.edits (
    edit_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    action text NOT NULL CHECK (action IN ('override', 'accept')),
    old_value float8,
    value float8 NOT NULL,
    why text NOT NULL,
    edited_by text NOT NULL,
    edited_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    run_id bigint NOT NULL,
    undone_by text,
    undone_at timestamptz,
    undone_why text
);
CREATE INDEX edits_slot ON loadrepair.edits (meter_id, ts);

CREATE TABLE loadrepair.closed_periods (
    period_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    meter_id text,
    starts_at timestamptz NOT NULL CHECK (isfinite(starts_at)),
    ends_at timestamptz NOT NULL CHECK (ends_at > starts_at AND isfinite(ends_at)),
    why text NOT NULL,
    closed_by text NOT NULL,
    closed_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    reopened_by text,
    reopened_at timestamptz,
    reopened_why text
);
CREATE INDEX closed_periods_meter ON loadrepair.closed_periods (meter_id, ends_at)
    WHERE reopened_at IS NULL;

CREATE TABLE loadrepair.grants (
    role_name name NOT NULL,
    access text NOT NULL CHECK (access IN ('reader', 'ingester', 'editor', 'worker')),
    PRIMARY KEY (role_name, access)
);

ALTER TABLE loadrepair.repairs ADD frozen boolean NOT NULL DEFAULT false;
ALTER TABLE loadrepair.meter_state
    ADD first_register_ts timestamptz,
    ADD last_register_ts timestamptz;
"""


def upgrade() -> None:
    execute(TABLES)
    partition_by_time("register_reads", "90 days")
