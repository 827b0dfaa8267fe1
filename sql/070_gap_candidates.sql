-- What looks wrong in the raw data. It is right with no worker running.
--
-- Gaps are found from the days' rollups, and workers store them in raw_gaps. No gap or run spans a
-- day whose readings vary, so a change can only alter the gaps between two such days.

-- The days to read in order to find the gaps around some changed days, and the time between the
-- readings that bound them. Both are unbounded on a side with no day that varies.
CREATE OR REPLACE FUNCTION loadrepair._gap_region(meter text, changed daterange)
RETURNS TABLE (first_day date, last_day date, low timestamptz, high timestamptz)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT coalesce(earlier.day, '-infinity'), coalesce(later.day, 'infinity'),
           coalesce(upper(earlier.covered), '-infinity'), coalesce(lower(later.covered), 'infinity')
    FROM (SELECT) one_row
    LEFT JOIN (SELECT day, covered FROM loadrepair.daily_rollups
               WHERE meter_id = meter AND day < lower(changed) AND varies
               ORDER BY day DESC LIMIT 1) earlier ON true
    LEFT JOIN (SELECT day, covered FROM loadrepair.daily_rollups
               WHERE meter_id = meter AND day >= upper(changed) AND varies
               ORDER BY day LIMIT 1) later ON true;
END;

-- The gaps in some consecutive rollups of one meter.
CREATE OR REPLACE FUNCTION loadrepair._gaps_in(m loadrepair.meters, days loadrepair.daily_rollups[])
RETURNS TABLE (gap_start timestamptz, gap_end timestamptz, reason text)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT lower(hole), upper(hole), 'missing'
    FROM (SELECT unnest(tstzmultirange(range_merge(range_agg(extent)))
                        - coalesce(range_agg(piece) FILTER (WHERE is_read), '{}')) AS hole
          FROM (SELECT extent, unnest(coalesce(covered, tstzmultirange(extent))) AS piece,
                       covered IS NOT NULL AS is_read
                FROM unnest(days)) pieces
          HAVING count(*) > 0) holes
    UNION ALL
    SELECT lower(run), upper(run), CASE WHEN value = 0 THEN 'zero' ELSE 'stuck' END
    FROM (SELECT value, unnest(range_agg(piece)) AS run
          FROM (SELECT unnest(runs) AS piece, unnest(run_values) AS value FROM unnest(days)) pieces
          GROUP BY value) merged
    WHERE loadrepair._is_long_run(m, run, value)
    UNION ALL
    SELECT ts, ts + interval '1 microsecond', 'off_grid'
    FROM (SELECT unnest(off_grid) AS ts FROM unnest(days)) stamps;
END;

-- Brings raw_gaps in line with the stored rollups, after each meter's `changed` days were stored.
CREATE OR REPLACE FUNCTION loadrepair._store_gaps(meters text[], changed daterange[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM loadrepair.raw_gaps WHERE ctid = ANY (ARRAY(
        SELECT g.ctid FROM unnest(meters, changed) w (meter_id, days),
        LATERAL loadrepair._gap_region(w.meter_id, w.days) r,
        LATERAL (SELECT ctid FROM loadrepair.raw_gaps
                 WHERE meter_id = w.meter_id AND gap_end >= r.low AND gap_start <= r.high
                 OFFSET 0) g));
    INSERT INTO loadrepair.raw_gaps
    SELECT meter_id, g.*
    FROM (SELECT meter_id, m, r.low, r.high, ARRAY(
              SELECT d FROM loadrepair.daily_rollups d
              WHERE d.meter_id = w.meter_id AND day BETWEEN r.first_day AND r.last_day) AS days
          FROM unnest(meters, changed) w (meter_id, days) JOIN loadrepair.meters m USING (meter_id),
          LATERAL loadrepair._gap_region(w.meter_id, w.days) r
          WHERE m.meter_id = ANY (meters) OFFSET 0) regions,
    LATERAL loadrepair._gaps_in(m, days) g
    WHERE g.gap_end >= low AND g.gap_start <= high
    -- Two changes of one meter can share a region.
    ON CONFLICT DO NOTHING;
END $$;

-- The time in which a meter's stored gaps cannot be trusted; null if there is none.
CREATE OR REPLACE FUNCTION loadrepair._pending_region(meter text) RETURNS tstzrange
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    pending daterange := range_merge(loadrepair._pending_days(meter));
BEGIN
    IF pending IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT tstzrange(low, high, '[]') FROM loadrepair._gap_region(meter, pending));
END $$;

-- The gaps of that time. If it reaches the end of the readings, a row 'silent' starts there.
CREATE OR REPLACE FUNCTION loadrepair._live_gaps(meter text)
RETURNS TABLE (gap_start timestamptz, gap_end timestamptz, reason text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1 ROWS 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    m loadrepair.meters := loadrepair._known_meter(meter);
    pending datemultirange := loadrepair._pending_days(meter);
    region record;
    days loadrepair.daily_rollups[];
BEGIN
    SELECT * INTO region FROM loadrepair._gap_region(meter, range_merge(pending));
    days := ARRAY(
        SELECT d FROM loadrepair.daily_rollups d
        WHERE meter_id = meter AND day BETWEEN region.first_day AND region.last_day
          AND NOT pending @> day
        UNION ALL
        SELECT loadrepair._live_days(meter, ARRAY(SELECT loadrepair._days_in(unnest(pending)))));
    RETURN QUERY
    SELECT * FROM loadrepair._gaps_in(m, days) g
    WHERE g.gap_end >= region.low AND g.gap_start <= region.high
    UNION ALL
    SELECT max(upper(extent)), NULL, 'silent' FROM unnest(days) HAVING region.high = 'infinity';
END $$;

CREATE OR REPLACE VIEW loadrepair._gaps AS
WITH regions AS NOT MATERIALIZED (
    SELECT m.meter_id, least(loadrepair._slot_at(m, now()), m.in_service_until) AS silent_until,
           p.region
    FROM loadrepair.meters m,
    LATERAL (SELECT CASE WHEN ((SELECT loadrepair._unsettled_meters()) ? m.meter_id) IS NOT FALSE
                         THEN loadrepair._pending_region(m.meter_id) END AS region OFFSET 0) p)
SELECT meter_id, gap_start, gap_end, reason
FROM loadrepair.raw_gaps JOIN regions USING (meter_id)
WHERE (gap_end >= lower(region) AND gap_start <= upper(region)) IS NOT TRUE
UNION ALL
SELECT meter_id, gap_start, coalesce(gap_end, silent_until), reason
FROM regions r,
LATERAL (
    SELECT * FROM loadrepair._live_gaps(r.meter_id) WHERE region IS NOT NULL
    UNION ALL
    (SELECT upper(extent), NULL, 'silent' FROM loadrepair.daily_rollups
     WHERE meter_id = r.meter_id AND extent IS NOT NULL
       AND upper(region) IS DISTINCT FROM 'infinity'
     ORDER BY day DESC LIMIT 1)) g
WHERE gap_start < coalesce(gap_end, silent_until)
UNION ALL
-- The log and the rollups leave out stamps beyond the years 1970 to 2199.
SELECT meter_id, ts, ts + interval '1 microsecond', 'off_grid'
FROM loadrepair.raw_readings WHERE ts < '1970-01-01 00:00Z'
UNION ALL
SELECT meter_id, ts, ts + interval '1 microsecond', 'off_grid'
FROM loadrepair.raw_readings WHERE ts >= '2200-01-01 00:00Z';

CREATE OR REPLACE VIEW loadrepair.gap_candidates AS
SELECT m.meter_id, g.gap_start, g.gap_end, n.slots, g.reason,
       v.filled >= n.slots AS repaired,
       CASE WHEN g.reason = 'off_grid' THEN 'reported'
            WHEN v.filled >= n.slots THEN 'repaired'
            WHEN g.gap_start < m.in_service_from OR g.gap_end > m.in_service_until THEN 'reported'
            WHEN g.reason IN ('missing', 'silent') AND g.gap_end - g.gap_start > m.max_gap
                THEN 'too_long'
            WHEN g.reason = 'silent' THEN 'waiting'
            WHEN v.validated >= n.slots THEN 'reported'
            WHEN g.reason = 'missing' OR (
                SELECT true FROM loadrepair.changes c
                WHERE c.meter_id = m.meter_id AND c.job = 'repair'
                  AND c.first_ts < g.gap_end AND c.last_ts >= g.gap_start LIMIT 1) THEN 'pending'
            ELSE 'kept' END AS status
FROM loadrepair._gaps g JOIN loadrepair.meters m USING (meter_id),
LATERAL (
    SELECT CASE WHEN g.reason = 'off_grid' THEN 1
                ELSE loadrepair._slots_between(m, g.gap_start, g.gap_end) END AS slots) n,
LATERAL (
    -- The first reading of a stuck run is valid.
    SELECT count(*) FILTER (WHERE p.quality IN ('estimated', 'edited') OR p.reason = 'register')
               + (g.reason = 'stuck')::integer AS filled,
           count(*) + (g.reason = 'stuck')::integer AS validated
    FROM loadrepair._standing_verdicts p
    WHERE p.meter_id = g.meter_id AND p.ts >= g.gap_start AND p.ts < g.gap_end
      AND p.quality <> 'off_grid' AND p.reason <> 'jitter') v;

CALL loadrepair._allow('{reader,editor,worker}', 'EXECUTE ON FUNCTION _pending_region, _live_gaps');

SELECT loadrepair._describe(relation, description,
    'gap_start', 'The first slot.',
    'gap_end', 'The end of the last slot (exclusive).',
    'reason', 'missing, silent (after the last reading), zero (2 or more), stuck (4 or more equal), or off_grid.',
    'repaired', 'Whether every slot has a value that stands in.',
    'status', 'pending, repaired, kept (normal for this meter), reported, too_long, or waiting (silent).')
FROM (VALUES ('gap_candidates', 'Holes and symptoms in the raw data. Needs no worker.'),
             ('raw_gaps', 'Internal: the gaps as of the last processing. Read gap_candidates.'),
             ('_gaps', 'Internal: the gaps, stored or live.')) v (relation, description);
