-- The triggers that log a source's changes. They only append, so writers never wait for each
-- other or for a worker. The same templates serve `readings` and attached tables.
--
-- In the templates, `row_of` is the start of a query that gives the columns meter_id, ts, value
-- and estimated for a row `t` of the source.

-- Common table expressions that follow one named `touched`. They queue its rows and record the
-- arrival of those with `is_new`, each with one row per meter and UTC day.
CREATE OR REPLACE FUNCTION loadrepair._sql_to_log(s loadrepair.sources) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
SELECT format($$
    days AS (
        SELECT meter_id COLLATE "C" AS meter_id, loadrepair._arrival_day(ts) AS day,
               min(ts) AS first_ts, max(ts) AS last_ts,
               array_agg(ts) FILTER (WHERE is_new AND %3$L) AS stamps
        FROM touched WHERE meter_id IS NOT NULL AND ts IS NOT NULL GROUP BY 1, 2),
    arrived AS (
        INSERT INTO loadrepair.arrivals
            (meter_id, day, first_ts, last_ts, slots, stamps, transaction_key)
        SELECT meter_id, day, stamps[1], stamps[cardinality(stamps)], cardinality(stamps),
               loadrepair._unless_even(stamps), (SELECT loadrepair._transaction_key())
        -- Grouping may shuffle the stamps, and they are stored briefly only if they are in order.
        FROM (SELECT meter_id, day, ARRAY(SELECT unnest(stamps) ORDER BY 1) AS stamps
              FROM days WHERE stamps IS NOT NULL OFFSET 0) in_order),
    -- The order makes workers take meters in the same batches as a one-shot repair does.
    logged AS (
        INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority, source_id)
        SELECT meter_id, first_ts, last_ts, %1$L,
               loadrepair._priority(CASE WHEN count(*) OVER (PARTITION BY meter_id) > 4
                                         THEN 'history'
                                         WHEN count(*) OVER () > 256 THEN 'daily'
                                         ELSE 'fresh' END), %2$s
        FROM days WHERE loadrepair._plausible(day) ORDER BY meter_id, first_ts
        RETURNING first_ts)$$,
    CASE WHEN s.cumulative THEN 'register' ELSE 'reading' END, s.source_id, NOT s.cumulative)
$outer$;

-- The start of a statement that goes on with meter_id, ts, action, the old and the new value, and
-- the old mark of an estimate.
CREATE OR REPLACE FUNCTION loadrepair._sql_to_keep(s loadrepair.sources) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
SELECT format($$
    INSERT INTO loadrepair.reading_history
        (is_register, changed_by, meter_id, ts, action, old_value, new_value, old_estimated)
    SELECT %L, loadrepair._actor(), $$, s.cumulative)
$outer$;

CREATE OR REPLACE FUNCTION loadrepair._sql_on_insert(s loadrepair.sources, row_of text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
SELECT format($$
    WITH touched AS (SELECT *, true AS is_new FROM (%1$s new_rows t) n), %2$s
    SELECT min(first_ts) INTO earliest FROM logged;
    IF EXISTS (SELECT FROM loadrepair.closed_periods
               WHERE reopened_at IS NULL AND ends_at >= earliest) THEN
        %3$s meter_id, ts, 'late', NULL, value, NULL FROM (%1$s new_rows t) n
        WHERE loadrepair._is_closed(meter_id, ts) %4$s;
    END IF;$$, row_of, loadrepair._sql_to_log(s), loadrepair._sql_to_keep(s),
    -- The register read at a period's very end still belongs to it.
    CASE WHEN s.cumulative
         THEN 'OR loadrepair._is_closed(meter_id, ts - interval ''1 microsecond'')' END)
$outer$;

CREATE OR REPLACE FUNCTION loadrepair._sql_on_update(s loadrepair.sources, row_of text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
SELECT
    -- A row that moves to another partition fires the delete trigger too, just before this one.
    -- Those records are taken back. An arrival after one shows that it was a real deletion.
    CASE WHEN (SELECT relkind = 'p' FROM pg_class WHERE oid = s.relation) THEN format($$
    DELETE FROM loadrepair.reading_history h USING (%1$s old_rows t) moved
    WHERE (h.meter_id, h.ts, h.action, h.is_register) = (moved.meter_id, moved.ts, 'deleted', %2$L)
      AND h.transaction_key = (SELECT loadrepair._transaction_key())
      AND h.changed_at >= statement_timestamp()
      AND NOT EXISTS (
          SELECT FROM loadrepair.arrivals a
          WHERE (a.meter_id, a.day) = (h.meter_id, loadrepair._arrival_day(h.ts))
            AND a.logged_at > h.changed_at);$$, row_of, s.cumulative) ELSE '' END
    || format($$
    -- Set differences, since a join of two transition tables can be planned as a loop.
    WITH gone AS (%1$s old_rows t EXCEPT %1$s new_rows t),
         come AS (%1$s new_rows t EXCEPT %1$s old_rows t),
         touched AS (
             SELECT meter_id, ts, gone.value AS old_value, come.value AS new_value,
                    gone.estimated AS old_estimated, gone.ts IS NULL AS is_new,
                    come.ts IS NULL AS is_gone
             FROM gone FULL JOIN come USING (meter_id, ts)),
         kept AS (
             %3$s meter_id, ts, CASE WHEN is_gone THEN 'deleted' ELSE 'corrected' END,
                  old_value, new_value, old_estimated
             FROM touched WHERE NOT is_new AND meter_id IS NOT NULL), %2$s
    SELECT min(first_ts) INTO earliest FROM logged;$$,
    row_of, loadrepair._sql_to_log(s), loadrepair._sql_to_keep(s))
$outer$;

-- Logs the deleted row, which the trigger has read into the record `deleted`.
CREATE OR REPLACE FUNCTION loadrepair._sql_on_delete(s loadrepair.sources) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
SELECT format($$
    IF deleted.meter_id IS NOT NULL AND deleted.ts >= coalesce(
        (SELECT retained_from FROM loadrepair.sources WHERE source_id = %1$s), '-infinity')
    THEN
        %2$s deleted.meter_id, deleted.ts, 'deleted', deleted.value, NULL, deleted.estimated;
        INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority, source_id)
        SELECT deleted.meter_id, deleted.ts, deleted.ts, %3$L, loadrepair._priority(
            CASE WHEN deleted.ts > now() - interval '7 days' THEN 'daily' ELSE 'history' END), %1$s
        WHERE loadrepair._plausible(deleted.ts);
    END IF;$$, s.source_id, loadrepair._sql_to_keep(s),
    CASE WHEN s.cumulative THEN 'register' ELSE 'reading' END)
$outer$;

CREATE OR REPLACE FUNCTION loadrepair._trigger_body(s loadrepair.sources) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $outer$
DECLARE
    shape record := loadrepair._source_shape(s);
    row_of text := format('SELECT %s AS meter_id, %s AS ts, %s AS value, %s AS estimated FROM ',
                          shape.meter_id, shape.ts, shape.value, shape.estimated);
    -- A renamed column must not stop the table's own writers.
    handler text := CASE WHEN NOT s.built_in THEN $$
        EXCEPTION WHEN undefined_column THEN
            RAISE WARNING 'loadrepair cannot log this change: %', SQLERRM
                USING HINT = 'Attach the table again with its new column names.';
            RETURN NULL;$$ END;
BEGIN
    RETURN format($$
DECLARE
    earliest timestamptz;
    deleted record;
BEGIN
    IF TG_OP = 'DELETE' THEN
        -- Nothing is written in this block, so its handler costs no transaction id for each row.
        BEGIN
            SELECT * INTO deleted FROM (%1$s (SELECT OLD.*) t) one_row;
        %2$s
        END;
        %3$s
    ELSIF TG_OP = 'TRUNCATE' THEN
        PERFORM loadrepair._log_truncation(%4$s);
    ELSE
        BEGIN
            IF TG_OP = 'INSERT' THEN %5$s ELSE %6$s END IF;
        %2$s
        END;
    END IF;
    RETURN NULL;
END$$, row_of, handler, loadrepair._sql_on_delete(s), s.source_id,
       loadrepair._sql_on_insert(s, row_of), loadrepair._sql_on_update(s, row_of));
END $outer$;

-- TRUNCATE does not show the rows that it removes, so earlier moments cannot be shown again.
CREATE OR REPLACE FUNCTION loadrepair._log_truncation(source integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE loadrepair.settings SET history_from = clock_timestamp()
    WHERE EXISTS (SELECT FROM loadrepair.source_meters JOIN loadrepair.sources USING (source_id)
                  WHERE source_id = source AND NOT cumulative);
    -- From what is known of each meter, since reading the sources could fail the TRUNCATE.
    INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority)
    SELECT meter_id, ts, least(ts + interval '672 hours' - interval '1 microsecond', high),
           'reprocess', loadrepair._priority('history')
    FROM loadrepair.source_meters JOIN loadrepair.meter_state USING (meter_id),
         LATERAL (SELECT greatest(last_ts, last_register_ts, silent_until) AS high) h,
         generate_series(least(first_ts, first_register_ts), high, '672 hours') ts
    WHERE source_id = source;
    -- Stray stamps may lie beyond what the state remembers.
    PERFORM loadrepair._queue_rollup(meter_id, NULL, NULL)
    FROM loadrepair.source_meters JOIN loadrepair.meters USING (meter_id) WHERE source_id = source;
END $$;

CREATE OR REPLACE FUNCTION loadrepair._create_source_triggers(s loadrepair.sources) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    logger text := format('loadrepair.%I()', '_log_source_' || s.source_id);
    wanted record;
BEGIN
    -- The planner cannot know that a day has few groups; sorting a large COPY costs far more.
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
         SET search_path = pg_catalog, pg_temp SET jit = off SET work_mem = ''64MB'' AS %L',
        logger, loadrepair._trigger_body(s));
    FOR wanted IN
        SELECT event, scope, format('loadrepair_%s_%s', s.source_id, event) AS name
        FROM (VALUES
            ('insert', 'REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT'),
            ('update', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT'),
            -- With a transition table, TimescaleDB would refuse compression.
            ('delete', 'FOR EACH ROW'),
            ('truncate', 'FOR EACH STATEMENT')) v (event, scope)
    LOOP
        CONTINUE WHEN EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = s.relation AND tgname = wanted.name);
        EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION %s',
                       wanted.name, wanted.event, s.relation, wanted.scope, logger);
    END LOOP;
END $$;

SELECT loadrepair._create_source_triggers(s) FROM loadrepair.sources s
WHERE mode = 'triggers' AND loadrepair._has_columns(s);
