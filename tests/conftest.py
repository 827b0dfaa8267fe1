"""Real servers for the tests: the embedded PostgreSQL, or LOADREPAIR_TEST_DATABASE_URL."""

import os
import shutil
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest
from psycopg.conninfo import make_conninfo

from loadrepair.embedded.postgres import EmbeddedPostgres
from loadrepair.storage.connection import connect
from loadrepair.storage.install import install

# Tests run side by side, and must never reach the developer's own database or broker.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
for name in ("DATABASE_URL", "BROKER_URL", "RESULT_BACKEND"):
    os.environ.pop(f"LOADREPAIR_{name}", None)


@contextmanager
def short_folder():
    """pytest's own folders are too deep for Unix sockets."""
    folder = Path(tempfile.mkdtemp(prefix="lr-"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def new_database(server_url, options=""):
    name = f"loadrepair_test_{uuid.uuid4().hex[:12]}"
    with connect(server_url) as admin:
        admin.execute(f"CREATE DATABASE {name} {options}")
    try:
        yield make_conninfo(server_url, dbname=name)
    finally:
        with connect(server_url) as admin:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(autouse=True)
def home(monkeypatch):
    with short_folder() as folder:
        monkeypatch.setenv("LOADREPAIR_HOME", str(folder))
        yield folder


@pytest.fixture(scope="session")
def server_url():
    if url := os.environ.get("LOADREPAIR_TEST_DATABASE_URL"):
        yield url
        return
    with short_folder() as folder, EmbeddedPostgres(folder).running() as url:
        with connect(url) as connection:
            connection.execute("ALTER SYSTEM SET fsync = off")
            connection.execute("SELECT pg_reload_conf()")
        yield url


@pytest.fixture(scope="session")
def template(server_url):
    """The name of a database with the schema, for copying."""
    with new_database(server_url) as url:
        install(url)
        with connect(url) as connection:
            name = connection.info.dbname
        with connect(server_url) as admin:
            # TimescaleDB's background worker counts as a user, and would block the copy.
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
            admin.execute(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s", [name]
            )
        yield name


@pytest.fixture
def empty_url(server_url):
    with new_database(server_url) as url:
        yield url


@pytest.fixture
def db_url(server_url, template):
    with new_database(server_url, f"TEMPLATE {template}") as url:
        yield url


@pytest.fixture
def db(db_url):
    with connect(db_url) as connection:
        connection.execute("SET timezone = 'UTC'")
        yield connection
