"""Storing the daily rollups, with the gaps and forecast scores that follow from them."""

from collections.abc import Sequence
from typing import NamedTuple

from loadrepair.storage.connection import Connection


class Span(NamedTuple):
    """The stamps from `first` through `last`, in epoch seconds, and the cause that was logged."""

    meter_id: str
    first: int
    last: int
    cause: str = "rollup"


_METERS_AT_ONCE = 100
_SPANS = """
    unnest(%s::text[], %s::bigint[], %s::bigint[], %s::text[]) span (meter_id, first, last, cause)
"""


def roll_up(connection: Connection, spans: Sequence[Span]) -> None:
    """Store each local day that a span touches. The transaction must have fenced the leases."""
    query = f"""
        SELECT loadrepair._roll_up(array_agg(meter_id), array_agg(to_timestamp(first)),
                                   array_agg(to_timestamp(last)), array_agg(cause))
        FROM {_SPANS}
    """
    _execute(connection, query, spans)


def postpone(connection: Connection, spans: Sequence[Span]) -> None:
    """Put spans at the end of the queue, to be rolled up later."""
    query = f"""
        SELECT loadrepair._log_rollup(meter_id, to_timestamp(first), to_timestamp(last))
        FROM {_SPANS}
    """
    _execute(connection, query, spans)


def finish_spans(connection: Connection) -> None:
    """Work out the verdict spans that an upgrade left, in transactions that hold up no writer."""
    endless = "SELECT meter_id FROM loadrepair.verdict_spans WHERE edges[1] = '-infinity'"
    meters = [meter_id for (meter_id,) in connection.execute(endless)]
    # A meter that somebody has locked is left to the workers.
    free = f"ARRAY({endless} AND meter_id = ANY (%s) FOR UPDATE SKIP LOCKED)"
    for first in range(0, len(meters), _METERS_AT_ONCE):
        some = meters[first : first + _METERS_AT_ONCE]
        connection.execute(f"SELECT loadrepair._replace_endless_spans({free})", [some])


def _execute(connection: Connection, query: str, spans: Sequence[Span]) -> None:
    if spans:
        connection.execute(query.encode(), [list(column) for column in zip(*spans, strict=True)])
