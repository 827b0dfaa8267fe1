"""What revisions share. Landed revisions depend on it, so its behaviour is frozen with them."""

from alembic import context, op


def execute(statements: str) -> None:
    op.get_bind().exec_driver_sql(statements)


def partition_by_time(table: str, chunk: str) -> None:
    """A hypertable where `init` found TimescaleDB; otherwise a plain table with the same index."""
    if timescale_schema := context.config.attributes.get("timescale_schema"):
        execute(
            f"SELECT {timescale_schema}.create_hypertable('loadrepair.{table}', 'ts', "
            f"chunk_time_interval => interval '{chunk}')"
        )
    else:
        execute(f"CREATE INDEX {table}_ts_idx ON loadrepair.{table} (ts DESC)")
