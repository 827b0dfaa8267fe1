"""The status command."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from loadrepair.cli.common import DatabaseUrl, count, database

if TYPE_CHECKING:
    from loadrepair.storage.status import Status

# 1 and 2 are taken by errors and by wrong usage.
EXIT_CODES = {"ok": 0, "behind": 3, "failing": 4}


def status(
    as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False,
    max_age: Annotated[
        float,
        typer.Option(
            min=0, max=1e6, metavar="MINUTES", help="A backlog older than this is behind."
        ),
    ] = 60,
    database_url: DatabaseUrl = None,
) -> None:
    """Backlog and failures. Exits 0 if ok, 3 if behind, 4 if blocks failed."""
    from loadrepair.storage.status import read_status

    with database(database_url) as connection:
        found = read_status(connection)
    health = found.health(timedelta(minutes=max_age))
    if as_json:
        print(json.dumps({"health": health, **asdict(found)}, default=_as_json, indent=2))
    else:
        print(f"Health: {health}", *_lines(found), sep="\n")
    raise typer.Exit(EXIT_CODES[health])


def _as_json(value: datetime | timedelta) -> str | float:
    return value.total_seconds() if isinstance(value, timedelta) else value.isoformat()


def _lines(found: "Status") -> Iterator[str]:
    queue = found.queue
    yield f"Meters: {found.meters:,}"
    blocks, forecasts = queue["backlog"], queue["forecast_backlog"]
    yield f"Backlog: {count(blocks, 'day-block')}, {count(forecasts, 'forecast')}"
    if (age := queue["backlog_age"]) is not None:
        yield f"Oldest waiting: {timedelta(seconds=int(age.total_seconds()))}"
    if queue["networks_backlog"]:
        yield f"Waiting for the networks queue: {queue['networks_backlog']:,}"
    failed, meters = queue["failed"], queue["failed_meters"]
    yield f"Failed: {count(failed, 'day-block')} of {count(meters, 'meter')}"
    last_run = queue["last_run_at"]
    yield f"Last run: {last_run:%Y-%m-%d %H:%M:%S %Z}" if last_run else "Last run: never"
    for model in found.models:
        yield "Model in use: {model_id} ({kind} version {version}, step {step})".format(**model)
    for failure in found.failures:
        state, held = failure["state"].capitalize(), count(failure["blocks"], "block")
        yield f"{state}: {failure['meter_id']!r}, {held}: {failure['error']}"
    for row in found.warnings:
        yield f"Warning: {row['warning']}"
