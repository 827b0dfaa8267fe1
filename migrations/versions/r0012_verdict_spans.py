"""What spares queries a meter's history: where its verdicts and rollups lie, and its newest days.

All start empty. sql/058_verdict_spans.sql and sql/095_rolling_up.sql fill them.
"""

from loadrepair.migrations.helpers import execute

revision = "0012"
down_revision = "0011"

TABLES = """
-- Every query reads the edges, so they stay uncompressed, and in their row while they fit.
CREATE TABLE loadrepair.verdict_spans (
    meter_id text PRIMARY KEY,
    edges timestamptz[] NOT NULL
) WITH (toast_tuple_target = 8160);
ALTER TABLE loadrepair.verdict_spans ALTER edges SET STORAGE EXTERNAL;

CREATE TABLE loadrepair.packed_days (
    meter_id text NOT NULL,
    day date NOT NULL,
    starts_at timestamptz NOT NULL,
    ends_at timestamptz NOT NULL,
    stamps timestamptz[],
    readings float8[] NOT NULL,
    total float8 NOT NULL,
    lowest float8 NOT NULL,
    highest float8 NOT NULL,
    PRIMARY KEY (meter_id, day)
) WITH (toast_tuple_target = 8160);
ALTER TABLE loadrepair.packed_days
    ALTER stamps SET STORAGE EXTERNAL, ALTER readings SET STORAGE EXTERNAL;

ALTER TABLE loadrepair.meter_state ADD first_rollup date, ADD last_rollup date;

-- These come back with other arguments or results.
DROP FUNCTION IF EXISTS loadrepair._plain_days, loadrepair._day_readings, loadrepair._reading_hash,
    loadrepair._summarize_plain_days, loadrepair._measured_days, loadrepair._score_days;
"""


def upgrade() -> None:
    execute(TABLES)
