-- Detaching an attached table.

CREATE OR REPLACE FUNCTION loadrepair._forget_meters(gone text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- With a run on record, the deleted verdicts move to repair_history.
    PERFORM loadrepair._start_run('detach', cardinality(gone), 0);
    DELETE FROM loadrepair.meter_state WHERE meter_id = ANY (gone);
    -- With this row in the log, the deleted verdicts do not each log their day.
    PERFORM loadrepair._log_rollup(meter, '1970-01-01 00:00Z', '2199-12-31 00:00Z') FROM unnest(gone) meter;
    DELETE FROM loadrepair.repairs WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.verdict_spans WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.review_marks WHERE meter_id = ANY (gone) AND transaction_key IS NULL;
    DELETE FROM loadrepair.arrivals WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.bill_differences WHERE meter_id = ANY (gone);
    UPDATE loadrepair.edits
    SET undone_by = loadrepair._actor(), undone_at = clock_timestamp(), undone_why = 'detached'
    WHERE meter_id = ANY (gone) AND undone_at IS NULL;
    DELETE FROM loadrepair.forecasts WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.backtests WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.changes WHERE meter_id = ANY (gone);
    DELETE FROM loadrepair.meters WHERE meter_id = ANY (gone);
END $$;

-- The meters' totals are about to leave their closed periods. The item stays until it is dismissed.
CREATE OR REPLACE FUNCTION loadrepair._list_detached_bills(relation regclass, billed text[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO loadrepair.findings (kind, starts_at, ends_at, slots, detail, energy_kwh, meter_ids)
    SELECT 'detached_bill', min(p.starts_at), max(p.ends_at), sum(w.slots),
           format('%s was detached from closed period %s', relation,
                  string_agg(period_id::text, ', ' ORDER BY period_id)), sum(w.energy_kwh), billed
    FROM loadrepair.closed_periods p,
         LATERAL (SELECT sum(slots) AS slots, sum(abs(energy_kwh)) AS energy_kwh
                  FROM loadrepair.billed_weeks
                  WHERE period_id = p.period_id AND meter_id = ANY (billed) AND first_ts < p.ends_at) w
    WHERE p.reopened_at IS NULL AND p.bill <> 'dropped'
      AND EXISTS (SELECT FROM unnest(billed) meter WHERE loadrepair._concerns(p, meter))
    HAVING count(*) > 0;
END $$;

CREATE OR REPLACE FUNCTION loadrepair.detach(relation regclass, force boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    source integer;
    gone integer[];
    own text[];
    shared text[];
    billed text[];
BEGIN
    PERFORM pg_advisory_xact_lock(loadrepair._lock_key('schema'));
    PERFORM loadrepair._lock_fleet();
    gone := ARRAY(SELECT source_id FROM loadrepair.sources s
                  WHERE s.relation = detach.relation AND NOT s.built_in);
    IF gone = '{}' THEN
        RAISE no_data_found USING MESSAGE = format('%s is not attached', relation),
            HINT = 'loadrepair.sources lists the tables that are.';
    END IF;
    SELECT coalesce(array_agg(meter_id) FILTER (WHERE is_own), '{}'),
           array_agg(meter_id) FILTER (WHERE NOT is_own)
    INTO own, shared
    FROM (SELECT meter_id, bool_and(source_id = ANY (gone)) AS is_own FROM loadrepair.source_meters
          GROUP BY meter_id HAVING bool_or(source_id = ANY (gone))) held;
    IF NOT force AND EXISTS (SELECT FROM loadrepair.repairs
                             WHERE meter_id = ANY (own) AND (frozen OR method = 'edit')) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the meters of %s have edits or billed estimates', relation),
            HINT = 'To drop only the triggers, attach it again with --poll. To withdraw those '
                   'values too, add --force (force => true).';
    END IF;
    billed := ARRAY(SELECT meter FROM unnest(own) meter WHERE loadrepair._is_billed(meter) ORDER BY 1);
    PERFORM loadrepair._list_detached_bills(relation, billed);
    PERFORM loadrepair._forget_meters(own);

    -- Views before the table, the order in which readers lock them, and both after the long work.
    DELETE FROM loadrepair.sources WHERE source_id = ANY (gone);
    PERFORM loadrepair._unite_sources();
    FOREACH source IN ARRAY gone LOOP
        EXECUTE format('DROP VIEW IF EXISTS loadrepair._source_%s', source);
    END LOOP;
    FOREACH source IN ARRAY gone LOOP
        -- This takes the triggers along, and needs no ownership of the table.
        EXECUTE format('DROP FUNCTION IF EXISTS loadrepair._log_source_%s CASCADE', source);
    END LOOP;
    DELETE FROM loadrepair.changes WHERE source_id = ANY (gone);
    UPDATE loadrepair.meter_state SET leased_by = NULL, busy_until = DEFAULT
    WHERE meter_id = ANY (shared) AND busy_until = 'infinity';
    PERFORM loadrepair.retry_failed(meter) FROM unnest(shared) meter;
    -- The audit covers only the data that is left, and the rollups may count more.
    PERFORM loadrepair._queue_range(meter, NULL, NULL, 'audit'), loadrepair._queue_rollup(meter, NULL, NULL)
    FROM unnest(shared) meter;
END $$;
COMMENT ON FUNCTION loadrepair.detach IS
    'Leave an attached table as it was. Its meters'' verdicts move to repair_history.';

-- Tables that were dropped with CASCADE while they were attached.
SELECT loadrepair.detach(relation, force => true) FROM (
    SELECT DISTINCT relation FROM loadrepair.sources
    WHERE to_regclass('loadrepair._source_' || source_id) IS NULL) dropped;

-- An upgrade must not read a source that is unsafe or unreadable.
SELECT loadrepair._check_sources();
