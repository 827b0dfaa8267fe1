"""Which version of the schema this code knows, and whether a database has it."""

import hashlib
from functools import cache
from importlib.resources import files

from loadrepair.errors import ServiceError
from loadrepair.storage.connection import Connection, scalar


@cache
def revisions() -> list[str]:
    """Oldest first. Read from the file names, since importing Alembic is slow."""
    names = (path.name for path in files("loadrepair.migrations.versions").iterdir())
    return sorted(name[1:5] for name in names if name[1:5].isdigit())


@cache
def sql_scripts() -> list[str]:
    paths = sorted(files("loadrepair.sql").iterdir(), key=lambda path: path.name)
    return [path.read_text("utf-8") for path in paths if path.name.endswith(".sql")]


def sql_digest() -> str:
    return hashlib.sha256("".join(sql_scripts()).encode()).hexdigest()


def installed_revision(connection: Connection) -> str | None:
    """None where the schema is absent. Refuses one that is newer than this code."""
    if scalar(connection, "SELECT to_regclass('loadrepair.schema_version')") is None:
        return None
    revision: str | None = scalar(connection, "SELECT version_num FROM loadrepair.schema_version")
    if revision is not None and revision not in revisions():
        raise ServiceError(
            f"The database schema (revision {revision}) is newer than this loadrepair knows "
            f"({revisions()[-1]}). Upgrade loadrepair."
        )
    return revision


def require_schema(connection: Connection) -> None:
    revision = installed_revision(connection)
    if revision is None:
        raise ServiceError("The database has no loadrepair schema. Run `loadrepair init`.")
    if revision != revisions()[-1]:
        raise ServiceError(
            f"The database schema is at revision {revision}, and this loadrepair needs "
            f"{revisions()[-1]}. Run `loadrepair init` to upgrade it."
        )


def is_current(connection: Connection) -> bool:
    """Whether `init` would leave tables, views and functions as they are."""
    # Dropping an attached table with CASCADE takes the views along.
    query = """
        SELECT sql_digest FROM loadrepair.settings
        WHERE to_regclass('loadrepair.raw_readings') IS NOT NULL
          AND to_regclass('loadrepair.raw_register_reads') IS NOT NULL
    """
    is_latest = installed_revision(connection) == revisions()[-1]
    return is_latest and scalar(connection, query) == sql_digest()
