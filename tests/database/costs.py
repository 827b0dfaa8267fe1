"""Measuring a query by the rows that it reads, which unlike its time is the same on any machine."""

from tests.helpers import one

_READ = """
    SELECT coalesce(sum(seq_tup_read + coalesce(idx_tup_fetch, 0)), 0)::bigint
    FROM pg_stat_xact_all_tables
    WHERE relid = %s::regclass
       OR relid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = %s::regclass)
"""


def rows_read(db, table, query):
    """How many rows of a table or its chunks a query or a Python function reads."""
    with db.transaction():
        before = one(db, _READ, table, table)
        query() if callable(query) else db.execute(query)
        return one(db, _READ, table, table) - before
