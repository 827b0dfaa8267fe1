"""Alembic's entry point. `loadrepair init` hands it a connection inside an open transaction."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"],
    version_table="schema_version",
    version_table_schema="loadrepair",
)
context.run_migrations()
