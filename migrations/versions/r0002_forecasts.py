"""Forecasts, and each meter's forecast policy."""

from loadrepair.migrations.helpers import execute, partition_by_time

revision = "0002"
down_revision = "0001"

TABLES = """
CREATE TABLE loadrepair.forecasts (
    meter_id text NOT NULL,
    ts timestamptz NOT NULL,
    issued_at timestamptz NOT NULL,
    value float8 NOT NULL,
    lower float8 NOT NULL,
    upper float8 NOT NULL,
    method text NOT NULL,
    model_id bigint,
    run_id bigint NOT NULL,
    PRIMARY KEY (meter_id, ts, issued_at)
);

ALTER TABLE loadrepair.meters
    ADD forecast_method text NOT NULL DEFAULT 'auto',
    ADD forecast_days integer NOT NULL DEFAULT 2 CHECK (forecast_days BETWEEN 0 AND 7),
    ADD forecast_context interval CHECK (forecast_context BETWEEN '1 day' AND '366 days');
ALTER TABLE loadrepair.meter_state ADD issued_at timestamptz;
ALTER TABLE loadrepair.settings ADD keep_forecast_issues interval;
"""


def upgrade() -> None:
    execute(TABLES)
    partition_by_time("forecasts", "30 days")
