"""Alembic migrations of the tables. A landed revision is never edited."""
