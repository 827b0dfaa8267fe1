-- The logins of docker-compose.yml. psql runs this as the superuser before every migration, so a
-- password that changes in .env takes effect with the next `docker compose up`.
\set ON_ERROR_STOP on
\getenv owner_password OWNER_PASSWORD
\getenv worker_password WORKER_PASSWORD
\getenv reader_password READER_PASSWORD

BEGIN;
-- A statement that failed would be logged with its password.
SET LOCAL log_min_error_statement = panic;

-- The groups are made here because the owner may not create roles. `init` gives them their rights.
SELECT format('CREATE ROLE %I', name)
FROM unnest('{loadrepair_reader, loadrepair_ingester, loadrepair_editor, loadrepair_worker,
              owner, worker, reader}'::text[]) name
WHERE to_regrole(name) IS NULL
\gexec

ALTER ROLE owner LOGIN PASSWORD :'owner_password';
ALTER DATABASE :"DBNAME" OWNER TO owner;

ALTER ROLE worker LOGIN PASSWORD :'worker_password';
GRANT loadrepair_worker TO worker;

ALTER ROLE reader LOGIN PASSWORD :'reader_password';
GRANT loadrepair_reader TO reader;
-- A dashboard must not tie up the server, and its queries are too short to repay compiling.
ALTER ROLE reader SET statement_timeout = '1min';
ALTER ROLE reader SET jit = off;
COMMIT;
