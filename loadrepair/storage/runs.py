"""The record of what ran."""

import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic

from loadrepair.storage.connection import Connection, scalar
from loadrepair.storage.schema import own_version

MOST_WARNINGS = 20


def worker_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


@dataclass
class Run:
    job: str
    device: str
    began: float = field(default_factory=monotonic)

    def record(
        self,
        connection: Connection,
        status: str,
        meters: int = 0,
        rows_written: int = 0,
        warnings: Sequence[str] = (),
        error: str | None = None,
        deadline: timedelta | None = None,
    ) -> int:
        """Add the row to `runs` and return its id."""
        run_id: int = scalar(
            connection,
            """
            INSERT INTO loadrepair.runs (job, status, worker, device, version, started_at,
                finished_at, deadline, meters, rows_written, warnings, error)
            VALUES (%s, %s, %s, %s, %s, clock_timestamp() - make_interval(secs => %s),
                    CASE WHEN %s THEN clock_timestamp() END, now() + %s::interval, %s, %s, %s, %s)
            RETURNING run_id
            """,
            [
                self.job,
                status,
                worker_name(),
                self.device,
                own_version(),
                monotonic() - self.began,
                status != "running",
                deadline,
                meters,
                rows_written,
                list(dict.fromkeys(warnings))[:MOST_WARNINGS],
                error,
            ],
        )
        return run_id


def finish(
    connection: Connection, run_id: int, meters: int, rows_written: int, error: str | None = None
) -> None:
    """End a run that was recorded as running."""
    connection.execute(
        "UPDATE loadrepair.runs SET status = %s, finished_at = clock_timestamp(), meters = %s, "
        "rows_written = %s, error = %s WHERE run_id = %s",
        ["failed" if error else "done", meters, rows_written, error, run_id],
    )


def mark_lost(connection: Connection) -> None:
    connection.execute(
        "UPDATE loadrepair.runs SET status = 'lost', error = 'Its process vanished.' "
        "WHERE status = 'running' AND deadline < now() AND started_at > now() - interval '30 days'"
    )
