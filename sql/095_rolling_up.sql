-- Keeping the rollups, the stored gaps and the forecast scores current.
--
-- The rule: a day's stored figures are right unless a row of the change log covers that day. So
-- whatever alters a day logs it, and a worker stores the day in the transaction that deletes the
-- log's row. A change that commits meanwhile leaves a row of its own, and the day stays pending.

-- Stores the days that the given spans of time touch. The caller holds the meters' leases.
CREATE OR REPLACE FUNCTION loadrepair._roll_up(
    span_meters text[], firsts timestamptz[], lasts timestamptz[], causes text[])
RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    range_meters text[];
    ranges daterange[];
    meters text[];
    days date[];
    packed loadrepair.packed_days[];
BEGIN
    SELECT array_agg(meter_id), array_agg(part) INTO range_meters, ranges
    FROM (SELECT meter_id,
                 unnest(range_agg(loadrepair._days_touched(m, first_ts, last_ts, cause))) AS part
          FROM unnest(span_meters, firsts, lasts, causes) w (meter_id, first_ts, last_ts, cause)
          JOIN loadrepair.meters m USING (meter_id)
          WHERE m.meter_id = ANY (span_meters) GROUP BY meter_id) merged;
    IF ranges IS NULL THEN
        RETURN;
    END IF;
    SELECT array_agg(meter_id), array_agg(day) INTO meters, days
    FROM unnest(range_meters, ranges) w (meter_id, part), loadrepair._days_in(part) day;

    DELETE FROM loadrepair.daily_rollups WHERE ctid = ANY (ARRAY(
        SELECT d.ctid FROM unnest(range_meters, ranges) w (meter_id, part),
        LATERAL (SELECT ctid FROM loadrepair.daily_rollups
                 WHERE meter_id = w.meter_id AND day >= lower(part) AND day < upper(part)
                 OFFSET 0) d));
    packed := ARRAY(SELECT loadrepair._day_readings(meters, days));
    PERFORM loadrepair._store_packed(range_meters, ranges, packed);
    WITH plain AS (
        INSERT INTO loadrepair.daily_rollups
        SELECT * FROM loadrepair._summarize_plain_days(packed) RETURNING meter_id, day)
    SELECT array_agg(meter_id), array_agg(day) INTO meters, days
    FROM (SELECT * FROM unnest(meters, days) w (meter_id, day) EXCEPT TABLE plain) others;
    IF days IS NOT NULL THEN
        INSERT INTO loadrepair.daily_rollups SELECT * FROM loadrepair._summarize_days(meters, days);
    END IF;
    UPDATE loadrepair.meter_state s SET (first_rollup, last_rollup) = (
        SELECT min(day), max(day) FROM loadrepair.daily_rollups WHERE meter_id = s.meter_id)
    WHERE meter_id = ANY (range_meters);
    PERFORM loadrepair._store_gaps(range_meters, ranges);
    -- In case `init` was interrupted before it came to these meters.
    PERFORM loadrepair._replace_endless_spans(range_meters);
    PERFORM loadrepair._store_spans(array_agg(meter_id), array_agg(times))
    FROM (SELECT meter_id, range_agg(tstzrange(loadrepair._midnight(lower(part), timezone),
                                               loadrepair._midnight(upper(part), timezone))) AS times
          FROM unnest(range_meters, ranges) w (meter_id, part) JOIN loadrepair.meters m USING (meter_id)
          WHERE m.meter_id = ANY (range_meters) GROUP BY meter_id) by_meter;

    SELECT array_agg(meter_id), array_agg(day) INTO meters, days
    FROM (SELECT DISTINCT meter_id, changed + later AS day
          FROM unnest(range_meters, ranges) w (meter_id, part), loadrepair._days_in(part) changed,
               (VALUES (0), (7)) v (later)) scored;
    DELETE FROM loadrepair.forecast_scores WHERE ctid = ANY (ARRAY(
        SELECT s.ctid FROM unnest(meters, days) w (meter_id, day),
        LATERAL (SELECT ctid FROM loadrepair.forecast_scores
                 WHERE meter_id = w.meter_id AND day = w.day AND NOT final OFFSET 0) s))
      AND NOT final;
    -- If a day that these scores read is pending, they are stored again together with that day.
    INSERT INTO loadrepair.forecast_scores
    SELECT * FROM loadrepair._score_days(meters, days, as_stored => true);
END $$;

CREATE OR REPLACE FUNCTION loadrepair._log_rollup(meter text, first_ts timestamptz, last_ts timestamptz)
RETURNS void LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority, job)
    SELECT meter, first_ts, last_ts, 'rollup', loadrepair._priority('history'), 'rollup'
    WHERE first_ts <= last_ts;
END;

-- Marks a meter's figures from `since` up to `until` as out of date. Null means no bound.
CREATE OR REPLACE FUNCTION loadrepair._queue_rollup(meter text, since timestamptz, until timestamptz)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM loadrepair._log_rollup(
        meter, greatest(min(first_ts), since, '1970-01-01 00:00Z'),
        least(max(last_ts), least(until, '2200-01-01 00:00Z') - interval '1 microsecond'))
    FROM (SELECT loadrepair._midnight(min(day), m.timezone) AS first_ts,
                 loadrepair._midnight(max(day) + 1, m.timezone) - interval '1 second' AS last_ts
          FROM loadrepair.meters m,
          LATERAL (VALUES ((SELECT min(day) FROM loadrepair.daily_rollups WHERE meter_id = meter)),
                          ((SELECT max(day) FROM loadrepair.daily_rollups WHERE meter_id = meter)))
              ends (day)
          WHERE m.meter_id = meter GROUP BY m.timezone
          UNION ALL
          SELECT least(first_ts, first_register_ts), greatest(last_ts, last_register_ts, silent_until)
          FROM loadrepair.meter_state WHERE meter_id = meter
          UNION ALL
          -- Until the caller commits, workers go on storing what is in the log or arrives.
          SELECT first_ts, last_ts FROM loadrepair.changes WHERE meter_id = meter AND job = 'repair'
          UNION ALL
          SELECT last_ts, now() + interval '24 hours' FROM loadrepair.meter_state
          WHERE meter_id = meter AND last_ts > now() - interval '7 days') known
    HAVING count(first_ts) > 0;
END $$;

CREATE OR REPLACE FUNCTION loadrepair._outdate_meter() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    pending tstzmultirange;
BEGIN
    IF TG_TABLE_NAME <> 'meters' THEN
        PERFORM loadrepair._queue_rollup(coalesce(NEW.meter_id, OLD.meter_id), NULL, NULL);
        RETURN NULL;
    END IF;
    IF OLD.meter_id IS DISTINCT FROM NEW.meter_id THEN
        DELETE FROM loadrepair.daily_rollups WHERE meter_id = OLD.meter_id;
        UPDATE loadrepair.meter_state SET first_rollup = NULL, last_rollup = NULL
        WHERE meter_id = OLD.meter_id;
        DELETE FROM loadrepair.packed_days WHERE meter_id = OLD.meter_id;
        DELETE FROM loadrepair.raw_gaps WHERE meter_id = OLD.meter_id;
        DELETE FROM loadrepair.forecast_scores WHERE meter_id = OLD.meter_id;
        -- The readings stay in readings_clean, and no worker will put their spans right now.
        WITH dropped AS (
            DELETE FROM loadrepair.changes WHERE meter_id = OLD.meter_id AND job = 'rollup'
            RETURNING tstzrange(first_ts, last_ts + interval '1 hour', '[]') AS due)
        SELECT range_agg(due) INTO pending FROM dropped;
        PERFORM loadrepair._store_spans(ARRAY[OLD.meter_id], ARRAY[pending]) WHERE pending IS NOT NULL;
    ELSIF OLD.timezone <> NEW.timezone THEN
        -- The first and the last reading may have moved to a day that had no row.
        PERFORM loadrepair._log_rollup(
            NEW.meter_id, loadrepair._midnight(min(day), OLD.timezone),
            loadrepair._midnight(max(day) + 1, OLD.timezone) - interval '1 hour')
        FROM loadrepair.daily_rollups WHERE meter_id = NEW.meter_id;
    END IF;
    IF TG_OP = 'UPDATE' OR EXISTS (SELECT FROM loadrepair.meter_state WHERE meter_id = NEW.meter_id)
    THEN
        PERFORM loadrepair._queue_rollup(NEW.meter_id, NULL, NULL);
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER outdate_rollups_of_row AFTER INSERT OR DELETE ON loadrepair.meters
FOR EACH ROW EXECUTE FUNCTION loadrepair._outdate_meter();
CREATE OR REPLACE TRIGGER outdate_rollups AFTER UPDATE ON loadrepair.meters FOR EACH ROW
WHEN ((OLD.meter_id, OLD.timezone, OLD.unit, OLD.step, OLD.grid_offset, OLD.step_since,
       OLD.min_value, OLD.max_value, OLD.kind = 'net') IS DISTINCT FROM
      (NEW.meter_id, NEW.timezone, NEW.unit, NEW.step, NEW.grid_offset, NEW.step_since,
       NEW.min_value, NEW.max_value, NEW.kind = 'net'))
EXECUTE FUNCTION loadrepair._outdate_meter();
CREATE OR REPLACE TRIGGER outdate_rollups AFTER INSERT OR UPDATE OR DELETE ON loadrepair.multipliers
FOR EACH ROW EXECUTE FUNCTION loadrepair._outdate_meter();
CREATE OR REPLACE TRIGGER outdate_rollups AFTER INSERT OR UPDATE OR DELETE ON loadrepair.step_changes
FOR EACH ROW EXECUTE FUNCTION loadrepair._outdate_meter();

-- A worker rolls up the verdicts that it withdraws. Whoever else removes one has its day logged.
CREATE OR REPLACE FUNCTION loadrepair._outdate_verdict() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
-- The plan is made while the log may be empty, and a large deletion then fills it.
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    day timestamptz := loadrepair._utc_day(OLD.ts);
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM loadrepair._queue_rollup(meter_id, NULL, NULL)
        FROM loadrepair.verdict_spans JOIN loadrepair.meters USING (meter_id);
        DELETE FROM loadrepair.verdict_spans;
    -- Another transaction's row of the log would not do, since it may be finished before this commits.
    ELSIF EXISTS (SELECT FROM loadrepair.runs WHERE run_id = (SELECT loadrepair._current_run()) AND job = 'repair')
       OR EXISTS (SELECT FROM loadrepair.changes
                  WHERE meter_id = OLD.meter_id AND job <> 'forecast' AND logged_at = now()
                    AND OLD.ts BETWEEN first_ts AND last_ts) THEN
        NULL;
    ELSIF loadrepair._plausible(day)
          AND EXISTS (SELECT FROM loadrepair.meters WHERE meter_id = OLD.meter_id) THEN
        PERFORM loadrepair._log_rollup(OLD.meter_id, day, day + interval '86399.999999 seconds');
    ELSE
        PERFORM loadrepair._store_spans(
            ARRAY[OLD.meter_id], ARRAY[tstzmultirange(tstzrange(day, day + interval '24 hours'))]);
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER outdate_rollups AFTER DELETE OR UPDATE OF meter_id, ts ON loadrepair.repairs
FOR EACH ROW EXECUTE FUNCTION loadrepair._outdate_verdict();
CREATE OR REPLACE TRIGGER outdate_all_rollups AFTER TRUNCATE ON loadrepair.repairs
FOR EACH STATEMENT EXECUTE FUNCTION loadrepair._outdate_verdict();

-- A forecast is normally written before its readings, whose arrival then scores it. This covers
-- those that come later, such as the forecasts that a user loads from another system.
CREATE OR REPLACE FUNCTION loadrepair._outdate_scores() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    PERFORM loadrepair._log_rollup(meter_id, greatest(n.first_ts, s.first_ts), least(n.last_ts, s.last_ts))
    FROM (SELECT meter_id, min(ts) AS first_ts, max(ts) AS last_ts FROM new_rows GROUP BY 1) n
    JOIN loadrepair.meter_state s USING (meter_id)
    WHERE n.first_ts <= s.last_ts;
    RETURN NULL;
END $$;
DO $$ BEGIN
    IF NOT EXISTS (SELECT FROM pg_trigger
                   WHERE tgrelid = 'loadrepair.forecasts'::regclass AND tgname = 'outdate_scores') THEN
        CREATE TRIGGER outdate_scores AFTER INSERT ON loadrepair.forecasts
        REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT
        EXECUTE FUNCTION loadrepair._outdate_scores();
    END IF;
END $$;

-- Queues the days whose readings or verdicts changed without a trigger firing, as in a dropped chunk.
CREATE OR REPLACE FUNCTION loadrepair._audit_rollups(meter text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    zone text := (SELECT timezone FROM loadrepair.meters WHERE meter_id = meter);
BEGIN
    PERFORM loadrepair._log_rollup(meter, loadrepair._midnight(lower(part), zone),
                                   loadrepair._midnight(upper(part), zone) - interval '1 hour')
    FROM (SELECT unnest(range_agg(daterange(day, day + 1))
                        - coalesce(loadrepair._pending_days(meter), '{}')) AS part
          FROM (SELECT day, loadrepair._digest(array_agg(ts), array_agg(value),
                                               array_agg(ts) FILTER (WHERE estimated)) AS digest
                FROM (SELECT loadrepair._local_day(ts, zone) AS day, * FROM loadrepair.raw_readings
                      WHERE meter_id = meter AND loadrepair._plausible(ts) AND zone IS NOT NULL
                      ORDER BY day, ts, value) in_order
                GROUP BY day) found
          FULL JOIN (SELECT day, digest FROM loadrepair.daily_rollups WHERE meter_id = meter) stored
              USING (day)
          WHERE found.digest IS DISTINCT FROM stored.digest) differing;
    PERFORM loadrepair._log_rollup(meter, min(ts), max(ts))
    FROM loadrepair._misplaced(meter) ts
    WHERE zone IS NOT NULL AND loadrepair._plausible(ts) AND (loadrepair._local_day(ts, zone)
        <@ (SELECT loadrepair._pending_days(meter))) IS NOT TRUE
    GROUP BY loadrepair._utc_day(ts);
END $$;

CALL loadrepair._allow('{worker}', 'EXECUTE ON FUNCTION _roll_up, _log_rollup');

-- An upgrade only queues the history, one row for each meter, so it holds its locks briefly. Raise
-- the version whenever the content of a rollup changes.
INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority, job)
SELECT meter_id, min(first_ts), max(last_ts), 'rollup', loadrepair._priority('history'), 'rollup'
FROM (SELECT meter_id, least(first_ts, first_register_ts) AS first_ts,
             greatest(last_ts, last_register_ts, silent_until) AS last_ts
      FROM loadrepair.meter_state
      UNION ALL
      -- These may lie beyond what the meter's state remembers.
      SELECT meter_id, ts, ts FROM loadrepair.repairs WHERE quality IN ('missing', 'off_grid', 'edited')
      UNION ALL
      SELECT meter_id, ts, ts FROM loadrepair.readings WHERE ts > now()) known
JOIN loadrepair.meters USING (meter_id)
WHERE (SELECT rollup_version < 2 FROM loadrepair.settings)
  AND loadrepair._plausible(first_ts) AND loadrepair._plausible(last_ts)
GROUP BY meter_id ORDER BY meter_id COLLATE "C";
UPDATE loadrepair.settings SET rollup_version = 2;

COMMENT ON COLUMN loadrepair.settings.rollup_version IS
    'Internal: the form of the daily rollups. An upgrade that raises it queues them all again.';
