"""Creating, upgrading and removing the schema."""

from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files

import psycopg
import sqlalchemy
from alembic import command
from alembic.config import Config
from psycopg import sql

from loadrepair.errors import ServiceError
from loadrepair.storage import rollups, schema
from loadrepair.storage.choices import write_choices
from loadrepair.storage.connection import Connection, connect, scalar

OLDEST_POSTGRES = 14
OLDEST_TIMESCALE = (2, 18)  # Transition tables on hypertables.
ACCESS_LEVELS = ("reader", "ingester", "editor", "worker")


@dataclass(frozen=True)
class Installation:
    revision_before: str | None
    revision: str
    hypertables: bool
    has_roles: bool


def install(url: str, timescale: bool = True, revision: str = "head") -> Installation:
    """Create or upgrade the schema, all or nothing. An earlier `revision` gets its tables only."""
    with connect(url) as connection:
        if connection.info.server_version < OLDEST_POSTGRES * 10_000:
            raise ServiceError(f"loadrepair needs PostgreSQL {OLDEST_POSTGRES} or later.")
        connection.autocommit = False
        engine = sqlalchemy.create_engine(
            "postgresql+psycopg://", creator=lambda: connection, poolclass=sqlalchemy.StaticPool
        )
        try:
            with engine.begin() as transaction:
                installed = _install(connection, transaction, timescale, revision)
        except sqlalchemy.exc.DBAPIError as error:
            raise (error.orig or error) from None
        if revision == "head":
            connection.autocommit = True
            rollups.finish_spans(connection)
        return installed


def _install(
    connection: Connection, transaction: sqlalchemy.Connection, timescale: bool, revision: str
) -> Installation:
    connection.execute("SELECT pg_advisory_xact_lock(hashtextextended('loadrepair schema', 0))")
    connection.execute("SET LOCAL client_min_messages = warning")
    before = schema.installed_revision(connection)
    if before is None:
        connection.execute("CREATE SCHEMA IF NOT EXISTS loadrepair")
        timescale = timescale and _enable_timescale(connection)
    else:
        # So that what an upgrade adds has the same owner as the rest, whoever runs it.
        connection.execute(
            "SELECT set_config('role', tableowner, true) FROM pg_tables "
            "WHERE (schemaname, tablename) = ('loadrepair', 'settings')"
        )
        timescale = _has_hypertables(connection)
    if not schema.is_current(connection):
        config = Config()
        config.set_main_option(
            "script_location", str(files("loadrepair.migrations")).replace("%", "%%")
        )
        config.attributes["connection"] = transaction
        config.attributes["timescale_schema"] = timescale and scalar(
            connection,
            "SELECT extnamespace::regnamespace::text FROM pg_extension "
            "WHERE extname = 'timescaledb'",
        )
        command.upgrade(config, revision)
        if revision != "head":
            return Installation(before, revision, timescale, has_roles=False)
        connection.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        for script in schema.sql_scripts():
            connection.execute(script.encode())
        connection.execute(
            "UPDATE loadrepair.settings SET sql_digest = %s, sql_version = %s",
            [schema.sql_digest(), schema.own_version()],
        )
    write_choices(connection)
    has_roles = scalar(connection, "SELECT loadrepair._create_roles()")
    return Installation(before, schema.revisions()[-1], timescale, has_roles)


def set_default_timezone(connection: Connection, timezone: str) -> None:
    connection.execute("UPDATE loadrepair.settings SET default_timezone = %s", [timezone])


def _enable_timescale(connection: Connection) -> bool:
    """Whether a recent enough TimescaleDB is there, or could be added to the database."""
    # Its settings exist only where it is preloaded; creating it elsewhere ends the session.
    if scalar(connection, "SELECT current_setting('timescaledb.disable_load', true)") is None:
        return False
    version = scalar(
        connection,
        "SELECT coalesce(installed_version, default_version) FROM pg_available_extensions "
        "WHERE name = 'timescaledb'",
    )
    if not version or tuple(map(int, version.split(".")[:2])) < OLDEST_TIMESCALE:
        return False
    with suppress(psycopg.errors.InsufficientPrivilege), connection.transaction():
        connection.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
        return True
    return False


def _has_hypertables(connection: Connection) -> bool:
    return bool(
        scalar(connection, "SELECT to_regclass('timescaledb_information.hypertables')")
        and scalar(
            connection,
            "SELECT true FROM timescaledb_information.hypertables "
            "WHERE hypertable_schema = 'loadrepair' AND hypertable_name = 'readings'",
        )
    )


def uninstall(connection: Connection, drop_readings: bool = False) -> None:
    """Drop the schema, the triggers on attached tables, and the roles if nothing else uses them."""
    with connection.transaction():
        schema.require_schema(connection)
        holds_readings = (
            "SELECT EXISTS (TABLE loadrepair.readings) OR EXISTS (TABLE loadrepair.register_reads)"
        )
        if not drop_readings and scalar(connection, holds_readings):
            raise ServiceError(
                "The schema holds raw readings, which would be lost. "
                "Copy them elsewhere, then add --drop-readings."
            )
        if not drop_readings and scalar(connection, "SELECT EXISTS (TABLE loadrepair.weather)"):
            raise ServiceError(
                "The schema holds weather, which would be lost. "
                "Copy it elsewhere, then add --drop-readings."
            )
        if dependants := ", ".join(_dependants(connection)):
            raise ServiceError(
                f"Objects of yours depend on loadrepair: {dependants}. Drop them first."
            )
        connection.execute("DROP SCHEMA loadrepair CASCADE")
        for level in ACCESS_LEVELS:
            with suppress(psycopg.DatabaseError), connection.transaction():
                role = sql.Identifier(f"loadrepair_{level}")
                connection.execute(sql.SQL("DROP ROLE IF EXISTS {}").format(role))


def _dependants(connection: Connection) -> list[str]:
    """The user's views, aggregates, functions and foreign keys that CASCADE would drop."""
    names = {name for (name,) in connection.execute(_DEPENDANTS)}
    if scalar(connection, "SELECT to_regclass('_timescaledb_catalog.continuous_agg')"):
        aggregates = dict(connection.execute(_AGGREGATE_VIEWS).fetchall())
        names = {aggregates.get(name, name) for name in names}
    return sorted(names)


# TimescaleDB's own schema holds the constraints of our chunks, but also the views that define the
# user's continuous aggregates.
_DEPENDANTS = """
    SELECT coalesce(r.ev_class::regclass::text, o.identity)
    FROM pg_depend d
    LEFT JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid
    LEFT JOIN pg_class v ON v.oid = r.ev_class,
    pg_identify_object(d.classid, d.objid, 0) o,
    pg_identify_object(d.refclassid, d.refobjid, 0) ours
    WHERE d.deptype = 'n' AND ours.schema = 'loadrepair'
      AND d.classid = ANY ('{pg_rewrite,pg_proc,pg_constraint}'::regclass[])
      AND coalesce(v.relnamespace::regnamespace::text, o.schema) <> 'loadrepair'
      AND (v.oid IS NOT NULL OR o.schema <> '_timescaledb_internal')
"""
# Each of those views, with the name by which the user knows the aggregate.
_AGGREGATE_VIEWS = """
    SELECT to_regclass(format('%I.%I', schema, name))::text,
           to_regclass(format('%I.%I', user_view_schema, user_view_name))::text
    FROM _timescaledb_catalog.continuous_agg,
    LATERAL (VALUES (partial_view_schema, partial_view_name),
                    (direct_view_schema, direct_view_name)) internal (schema, name)
"""
