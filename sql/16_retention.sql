-- Keeping the bookkeeping tables bounded, and dropping old readings.

CREATE OR REPLACE FUNCTION loadrepair._prune() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    s loadrepair.settings;
BEGIN
    SELECT * INTO s FROM loadrepair.settings;
    DELETE FROM loadrepair.repair_history WHERE superseded_at < now() - s.keep_history;
    DELETE FROM loadrepair.reading_history WHERE changed_at < now() - s.keep_history;
    IF s.keep_forecast_issues IS NOT NULL THEN
        PERFORM loadrepair.prune_forecasts(now() - s.keep_forecast_issues);
    END IF;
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
                         UNION SELECT run_id FROM loadrepair.models
                         UNION SELECT run_id FROM loadrepair.edits) named
            WHERE named.run_id = r.run_id);
    END IF;
END $$;

-- A plain DELETE would put every row on record and have the workers treat it as a new gap.
CREATE OR REPLACE FUNCTION loadrepair.drop_before(cutoff timestamptz) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    s loadrepair.sources;
    timescale regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'timescaledb');
BEGIN
    PERFORM pg_advisory_xact_lock(loadrepair._lock_key('periods'));
    FOR s IN SELECT * FROM loadrepair.sources WHERE built_in LOOP
        IF timescale IS NOT NULL
           AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = s.relation) THEN
            EXECUTE format('SELECT %s.drop_chunks($1, older_than => $2)', timescale)
            USING s.relation, cutoff;
        END IF;
        EXECUTE format('DROP TRIGGER loadrepair_%s_delete ON %s', s.source_id, s.relation);
        EXECUTE format('DELETE FROM %s WHERE ts < $1', s.relation) USING cutoff;
        PERFORM loadrepair._create_source_triggers(s);
    END LOOP;
    CREATE TEMP TABLE own_meters ON COMMIT DROP AS
    SELECT meter_id FROM loadrepair.source_meters JOIN loadrepair.sources USING (source_id)
    GROUP BY meter_id HAVING bool_and(built_in);
    DELETE FROM loadrepair.repairs WHERE ts < cutoff AND meter_id IN (TABLE own_meters);
    DELETE FROM loadrepair.forecasts WHERE ts < cutoff AND meter_id IN (TABLE own_meters);
    DROP TABLE own_meters;
END $$;
COMMENT ON FUNCTION loadrepair.drop_before IS
    'Retention: delete old readings with their repairs and forecasts. Attached tables are spared.';
