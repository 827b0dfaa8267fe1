-- Keeping the tables bounded, and dropping old readings.

-- The schema of TimescaleDB's functions; null unless the table is a hypertable.
CREATE OR REPLACE FUNCTION loadrepair._timescale_of(relation regclass) RETURNS regnamespace
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF to_regclass('timescaledb_information.hypertables') IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT extnamespace FROM pg_extension, timescaledb_information.hypertables
            WHERE extname = 'timescaledb'
              AND format('%I.%I', hypertable_schema, hypertable_name) = relation::text);
END $$;

-- Drops the chunks that lie wholly before the cutoff. Returns false for a plain table.
CREATE OR REPLACE FUNCTION loadrepair._drop_chunks(relation regclass, cutoff timestamptz)
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    timescale regnamespace := loadrepair._timescale_of(relation);
BEGIN
    IF timescale IS NOT NULL THEN
        EXECUTE format('SELECT %s.drop_chunks($1, older_than => $2)', timescale)
        USING relation, cutoff;
    END IF;
    RETURN timescale IS NOT NULL;
END $$;

-- Deletes the rows `t` before `until` that meet a condition, and returns how many. In the
-- condition, $1 and $2 stand for the bounds of the time that is being worked on.
--
-- A DELETE on compressed chunks aborts after 100,000 rows, and with that limit lifted it leaves
-- them inflated. So each chunk that has such rows is decompressed, and compressed again after.
CREATE OR REPLACE FUNCTION loadrepair._delete_rows(
    relation regclass, until timestamptz, condition text DEFAULT 'true')
RETURNS bigint LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET client_min_messages = warning SET jit = off AS $$
DECLARE
    timescale regnamespace := loadrepair._timescale_of(relation);
    chosen text := format('FROM %s t WHERE t.ts >= $1 AND t.ts < $2 AND (%s)', relation, condition);
    chunk record;
    has_rows boolean;
    deleted bigint;
    total bigint := 0;
BEGIN
    IF timescale IS NULL THEN
        EXECUTE 'DELETE ' || chosen USING timestamptz '-infinity', until;
        GET DIAGNOSTICS total = ROW_COUNT;
        RETURN total;
    END IF;
    FOR chunk IN
        SELECT format('%I.%I', chunk_schema, chunk_name)::regclass AS name, is_compressed,
               range_start AS low, least(range_end, until) AS high
        FROM timescaledb_information.chunks
        WHERE format('%I.%I', hypertable_schema, hypertable_name) = relation::text
          AND range_start < until
        ORDER BY range_start
    LOOP
        IF chunk.is_compressed THEN
            EXECUTE format('SELECT EXISTS (SELECT %s OFFSET 0)', chosen)
            INTO has_rows USING chunk.low, chunk.high;
            CONTINUE WHEN NOT has_rows;
            EXECUTE format('SELECT %s.decompress_chunk($1)', timescale) USING chunk.name;
            -- Without statistics the condition may be planned as a quadratic loop.
            EXECUTE format('ANALYZE %s', chunk.name);
        END IF;
        EXECUTE 'DELETE ' || chosen USING chunk.low, chunk.high;
        GET DIAGNOSTICS deleted = ROW_COUNT;
        total := total + deleted;
        IF chunk.is_compressed THEN
            EXECUTE format('SELECT %s.compress_chunk($1)', timescale) USING chunk.name;
        END IF;
    END LOOP;
    RETURN total;
END $$;

CREATE OR REPLACE FUNCTION loadrepair.prune_forecasts(issued_before timestamptz) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- No issue reaches further ahead than this.
    until timestamptz := issued_before + interval '9 days';
BEGIN
    -- The days on which an old issue was scored beside a newer one are to be scored again.
    PERFORM loadrepair._log_rollup(
        meter_id, loadrepair._midnight(lower(part), timezone),
        loadrepair._midnight(upper(part), timezone) - interval '1 hour')
    FROM (SELECT meter_id, unnest(range_agg(daterange(day, day + 1))) AS part
          FROM (SELECT meter_id, day FROM loadrepair.forecast_scores WHERE NOT final
                GROUP BY meter_id, day
                HAVING min(issued_at) < least(issued_before, max(issued_at))) superseded
          GROUP BY meter_id) spans
    JOIN loadrepair.meters USING (meter_id);
    RETURN loadrepair._delete_rows('loadrepair.forecasts', until, format(
        't.issued_at < %L AND EXISTS (
             SELECT FROM loadrepair.forecasts newer
             WHERE newer.ts >= $1 AND newer.ts < $2
               AND newer.meter_id = t.meter_id AND newer.ts = t.ts AND newer.issued_at > t.issued_at)',
        issued_before));
END $$;
COMMENT ON FUNCTION loadrepair.prune_forecasts IS
    'Delete rows of old issues that a newer issue supersedes. forecast_latest stays as it is.';

-- Age is counted from the newest issue, so that a database of old data keeps its last forecasts.
CREATE OR REPLACE FUNCTION loadrepair._expire_forecasts() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER
-- Dropping a chunk waits for its readers, and all later ones would wait behind it.
SET search_path = pg_catalog, pg_temp SET lock_timeout = '10s' AS $$
DECLARE
    cutoff timestamptz := (
        SELECT least(now(), (SELECT max(issued_at) FROM loadrepair.meter_state)) - keep_forecasts
        FROM loadrepair.settings);
BEGIN
    IF cutoff IS NULL THEN
        RETURN;
    END IF;
    UPDATE loadrepair.forecast_scores s SET final = true FROM loadrepair.meters m
    WHERE NOT s.final AND s.day <= cutoff::date + 2 AND m.meter_id = s.meter_id
      AND loadrepair._midnight(s.day, m.timezone) < cutoff;
    DELETE FROM loadrepair.forecast_daily WHERE day < cutoff::date - 1;
    -- Deleting part of a chunk would free no space, so the rest goes when the chunk does.
    IF NOT loadrepair._drop_chunks('loadrepair.forecasts', cutoff) THEN
        PERFORM loadrepair._delete_rows('loadrepair.forecasts', cutoff);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION loadrepair._prune_issues() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    SELECT loadrepair.prune_forecasts(now() - keep_forecast_issues) FROM loadrepair.settings
    WHERE keep_forecast_issues IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION loadrepair._prune() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    s loadrepair.settings;
BEGIN
    SELECT * INTO s FROM loadrepair.settings;
    PERFORM loadrepair._prune_history();
    DELETE FROM loadrepair.runs
    WHERE started_at < now() - s.keep_idle_runs AND rows_written = 0 AND job <> 'detach'
      AND NOT EXISTS (SELECT FROM loadrepair.models m WHERE m.run_id = runs.run_id);
    -- A run stays for as long as a row names it.
    IF EXISTS (SELECT FROM loadrepair.runs WHERE started_at < now() - s.keep_history) THEN
        DELETE FROM loadrepair.runs r
        WHERE started_at < now() - s.keep_history AND NOT EXISTS (
            SELECT FROM (SELECT run_id FROM loadrepair.repairs
                         UNION SELECT run_id FROM loadrepair.repair_history
                         UNION SELECT run_id FROM loadrepair.forecasts
                         UNION SELECT run_id FROM loadrepair.group_forecast
                         UNION SELECT run_id FROM loadrepair.models
                         UNION SELECT run_id FROM loadrepair.edits) named
            WHERE named.run_id = r.run_id);
    END IF;
END $$;

-- A plain DELETE would put every row on record and have the workers treat it as a new gap.
CREATE OR REPLACE FUNCTION loadrepair.drop_before(cutoff timestamptz, attached regclass DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    chosen integer[];
    own text[];
    is_own text;
    relation regclass;
BEGIN
    IF isfinite(cutoff) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the cutoff must be a finite moment';
    END IF;
    PERFORM loadrepair._lock_fleet();
    WITH marked AS (
        UPDATE loadrepair.sources s SET retained_from = cutoff
        WHERE CASE WHEN attached IS NULL THEN s.built_in ELSE s.relation = attached END
        RETURNING source_id)
    SELECT array_agg(source_id) INTO chosen FROM marked;
    IF chosen IS NULL THEN
        RAISE no_data_found USING MESSAGE = format('%s is not attached', attached);
    END IF;
    FOR relation IN
        SELECT s.relation FROM loadrepair.sources s WHERE built_in AND source_id = ANY (chosen)
    LOOP
        PERFORM loadrepair._drop_chunks(relation, cutoff);
        PERFORM loadrepair._delete_rows(relation, cutoff);
    END LOOP;
    UPDATE loadrepair.sources SET retained_from = NULL WHERE built_in;

    PERFORM loadrepair._log_rollup(
        meter_id, loadrepair._midnight(first_day, timezone), cutoff - interval '1 second')
    FROM loadrepair.meters m,
    LATERAL (SELECT min(day) AS first_day FROM loadrepair.daily_rollups WHERE meter_id = m.meter_id) d
    WHERE meter_id IN (SELECT meter_id FROM loadrepair.source_meters WHERE source_id = ANY (chosen));
    own := ARRAY(SELECT meter_id FROM loadrepair.source_meters
                 GROUP BY meter_id HAVING bool_and(source_id = ANY (chosen)));
    PERFORM loadrepair._forget_before(own, cutoff);
    DELETE FROM loadrepair.interruptions WHERE starts_at < cutoff AND meter_id IN (SELECT unnest(own));
    DELETE FROM loadrepair.reading_updates WHERE last_ts < cutoff AND meter_id IN (SELECT unnest(own));
    DELETE FROM loadrepair.register_versions WHERE ts < cutoff AND meter_id IN (SELECT unnest(own));
    is_own := format('t.meter_id IN (SELECT unnest(%L::text[]))', own);
    PERFORM loadrepair._delete_rows('loadrepair.repairs', cutoff, is_own);
    IF NOT EXISTS (SELECT FROM loadrepair.source_meters WHERE source_id <> ALL (chosen)) THEN
        PERFORM loadrepair._drop_chunks('loadrepair.forecasts', cutoff);
    END IF;
    PERFORM loadrepair._delete_rows('loadrepair.forecasts', cutoff, is_own);
    DELETE FROM loadrepair.forecast_daily WHERE peak_at < cutoff AND meter_id IN (SELECT unnest(own));
    DELETE FROM loadrepair.forecast_scores s USING loadrepair.meters m
    WHERE s.day <= cutoff::date + 2 AND m.meter_id = s.meter_id AND s.meter_id IN (SELECT unnest(own))
      AND loadrepair._midnight(s.day + 1, m.timezone) <= cutoff;
END $$;
COMMENT ON FUNCTION loadrepair.drop_before IS
    'Retention: delete old readings with their results. Of an attached table, only the results.';

CALL loadrepair._allow('{worker}', 'EXECUTE ON FUNCTION _expire_forecasts, _prune_issues');

COMMENT ON COLUMN loadrepair.settings.keep_forecasts IS
    'How long a forecast is kept after its slot. Its scores stay in forecast_accuracy. Null keeps all.';
