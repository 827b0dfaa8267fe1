"""How the installation is doing."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from psycopg.rows import dict_row

from loadrepair.storage.connection import Connection

MOST_LISTED = 20

_QUERIES = {
    "queue": "SELECT * FROM loadrepair.queue_status",
    "fleet": "SELECT count(*) AS meters FROM loadrepair.meters",
    "failures": f"""
        SELECT meter_id, job, state, count(*) AS blocks, max(attempts) AS attempts,
               max(error) AS error
        FROM loadrepair.day_blocks WHERE state IN ('failed', 'retrying', 'waiting')
        GROUP BY 1, 2, 3 ORDER BY state, meter_id LIMIT {MOST_LISTED}""",
    "warnings": f"""
        SELECT warning, max(started_at) AS last_seen
        FROM loadrepair.runs,
             unnest(warnings || CASE WHEN job = 'train' THEN 'Training failed: ' || error END)
                 warning
        WHERE started_at > now() - interval '1 day' AND warning IS NOT NULL
        GROUP BY 1 ORDER BY 2 DESC LIMIT {MOST_LISTED}""",
    "models": """
        SELECT model_id, job, kind, step, version, pinned, trained_until
        FROM loadrepair.models WHERE active ORDER BY model_id""",
}


@dataclass(frozen=True)
class Status:
    meters: int
    queue: dict[str, Any]
    failures: list[dict[str, Any]]
    warnings: list[dict[str, Any]]
    models: list[dict[str, Any]]

    def health(self, max_age: timedelta) -> str:
        if self.queue["failed"]:
            return "failing"
        return "behind" if (self.queue["backlog_age"] or timedelta()) > max_age else "ok"


def read_status(connection: Connection) -> Status:
    with connection.transaction(), connection.cursor(row_factory=dict_row) as cursor:
        cursor.execute("SET LOCAL jit = off")
        found = {
            name: cursor.execute(query.encode()).fetchall() for name, query in _QUERIES.items()
        }
    return Status(found.pop("fleet")[0]["meters"], found.pop("queue")[0], **found)


def failed_meters(connection: Connection, meters: list[str] | None = None) -> dict[str, str]:
    """The error of each meter that has blocks which were given up on."""
    query = """
        SELECT meter_id, max(error) FROM loadrepair.changes
        WHERE state = 'failed' AND (%(meters)s::text[] IS NULL OR meter_id = ANY (%(meters)s))
        GROUP BY 1 ORDER BY 1
    """
    return dict(connection.execute(query, {"meters": meters}).fetchall())
