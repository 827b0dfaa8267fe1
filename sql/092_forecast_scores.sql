-- The errors of forecasts against the readings that followed.

-- The scores of each pair of meter and day, unless they are final. _measured_days says what
-- `as_stored` means.
CREATE OR REPLACE FUNCTION loadrepair._score_days(meters text[], days date[], as_stored boolean)
RETURNS SETOF loadrepair.forecast_scores LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path = pg_catalog, pg_temp SET jit = off SET work_mem = '64MB' SET enable_sort = off AS $$
DECLARE
    -- Bounds that hold for every row let TimescaleDB leave out the other chunks.
    earliest timestamptz := loadrepair._midnight((SELECT min(d) - 1 FROM unnest(days) d), 'UTC');
    latest timestamptz := loadrepair._midnight((SELECT max(d) + 2 FROM unnest(days) d), 'UTC');
BEGIN
    SELECT array_agg(meter_id), array_agg(day) INTO meters, days
    FROM (SELECT w.*, loadrepair._midnight(w.day, m.timezone) AS low,
                 loadrepair._midnight(w.day + 1, m.timezone) AS high
          FROM unnest(meters, days) w (meter_id, day) JOIN loadrepair.meters m USING (meter_id)
          WHERE m.meter_id = ANY (meters) OFFSET 0) w
    WHERE (SELECT true FROM loadrepair.forecasts
           WHERE meter_id = w.meter_id AND ts >= w.low AND ts < w.high
             AND ts >= earliest AND ts < latest LIMIT 1)
      AND (SELECT bool_or(final) FROM loadrepair.forecast_scores
           WHERE meter_id = w.meter_id AND day = w.day) IS NOT TRUE;
    IF days IS NULL THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT today.meter_id, today.day, s.*, false
    FROM (SELECT * FROM (
              SELECT *, lag(day) OVER w AS earlier_day, lag(stamps) OVER w AS earlier_stamps,
                     lag(readings) OVER w AS earlier_readings
              FROM loadrepair._measured_days(
                  meters || meters, days || ARRAY(SELECT unnest(days) - 7), as_stored)
              WINDOW w AS (PARTITION BY meter_id COLLATE "C", date_part('dow', day) ORDER BY day)) c
          WHERE stamps IS NOT NULL AND (meter_id, day) IN (SELECT * FROM unnest(meters, days))
          OFFSET 0) today,
    LATERAL (SELECT m, m.timezone, low, high, coalesce(
                 today.earlier_day = today.day - 7 AND (earlier_low < m.step_since) IS NOT TRUE
                 AND low = earlier_low + interval '168 hours'
                 AND high = loadrepair._midnight(today.day - 6, m.timezone) + interval '168 hours',
                 false) AS is_like_last_week
             FROM loadrepair.meters m, loadrepair._midnight(today.day, m.timezone) low,
                  loadrepair._midnight(today.day + 1, m.timezone) high,
                  loadrepair._midnight(today.day - 7, m.timezone) earlier_low
             WHERE m.meter_id = today.meter_id OFFSET 0) d,
    -- The readings of the same clock time a week earlier, with what to add to a slot to find its own.
    LATERAL (
        SELECT today.earlier_stamps, today.earlier_readings, interval '-168 hours'
        WHERE d.is_like_last_week
        UNION ALL
        SELECT array_agg(ts), array_agg(value), '0'
        FROM (SELECT (ts AT TIME ZONE d.timezone + interval '7 days') AT TIME ZONE d.timezone, value
              FROM (SELECT unnest(today.earlier_stamps) AS ts, unnest(today.earlier_readings) AS value) e
              WHERE NOT d.is_like_last_week AND today.earlier_day = today.day - 7
                -- An interval of another length is no forecast of this one.
                AND ((ts < (d.m).step_since) IS NOT TRUE OR loadrepair._step_at(d.m, ts)
                     = loadrepair._step_at(d.m, ts + interval '168 hours'))
              ORDER BY 1, 2) c (ts, value)
        HAVING NOT d.is_like_last_week
        OFFSET 0) last_week (stamps, readings, shift),
    LATERAL (
        SELECT issued_at, method, count(*)::integer, count(naive_error)::integer,
               sum(abs(error)) / count(*), sqrt(sum(error * error) / count(*)), sum(error) / count(*),
               count(*) FILTER (WHERE is_inside)::float8 / count(*),
               sum(abs(naive_error)) / count(naive_error),
               sqrt(sum(naive_error * naive_error) / count(naive_error)),
               sqrt(sum(error * error) FILTER (WHERE naive_error IS NOT NULL) / count(naive_error))
        FROM (SELECT issued_at, method, loadrepair._tame(value - reading) AS error,
                     reading BETWEEN lower AND upper AS is_inside,
                     CASE WHEN last_week.stamps[j] = earlier
                          THEN loadrepair._tame(last_week.readings[j] - reading) END AS naive_error
              -- A binary search lines the three up. A join is easily planned as a quadratic loop.
              FROM (SELECT issued_at, method, ts, value, lower, upper, ts + last_week.shift AS earlier,
                           width_bucket(ts, today.stamps) AS i,
                           width_bucket(ts + last_week.shift, last_week.stamps) AS j
                    FROM loadrepair.forecasts
                    WHERE meter_id = today.meter_id AND ts >= d.low AND ts < d.high
                      AND ts >= earliest AND ts < latest OFFSET 0) f,
              LATERAL (SELECT today.readings[i] AS reading) r
              WHERE today.stamps[i] = ts OFFSET 0) errors
        GROUP BY issued_at, method) s;
END $$;

-- A day's readings enter its own scores, and those a week later as the naive forecast.
CREATE OR REPLACE FUNCTION loadrepair._alters_scores(changed datemultirange, day date)
RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN changed @> day OR changed @> (day - 7);

CREATE OR REPLACE FUNCTION loadrepair._live_scores(meter text, day date)
RETURNS SETOF loadrepair.forecast_scores
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1 ROWS 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY SELECT * FROM loadrepair._score_days(ARRAY[meter], ARRAY[day], false);
END $$;

CREATE OR REPLACE VIEW loadrepair.forecast_accuracy AS
SELECT m.meter_id, a.day, a.issued_at, a.day - (a.issued_at AT TIME ZONE m.timezone)::date + 1
           AS horizon_day,
       a.method, a.slots::bigint, a.mae, a.rmse, a.bias, a.coverage, a.naive_slots::bigint,
       a.naive_mae, a.naive_rmse, 1 - a.compared_rmse / nullif(a.naive_rmse, 0) AS skill
FROM loadrepair.meters m,
LATERAL (SELECT CASE WHEN ((SELECT loadrepair._unsettled_meters()) ? m.meter_id) IS NOT FALSE
                     THEN loadrepair._pending_days(m.meter_id) END AS pending OFFSET 0) k,
LATERAL (
    SELECT day, issued_at, method, slots, naive_slots, mae, rmse, bias, coverage, naive_mae,
           naive_rmse, compared_rmse
    FROM loadrepair.forecast_scores
    WHERE meter_id = m.meter_id AND (final OR loadrepair._alters_scores(k.pending, day) IS NOT TRUE)
    UNION ALL
    SELECT c.day, issued_at, method, slots, naive_slots, mae, rmse, bias, coverage, naive_mae,
           naive_rmse, compared_rmse
    FROM loadrepair.calendar c, loadrepair._live_scores(m.meter_id, c.day)
    WHERE k.pending IS NOT NULL AND c.day >= lower(k.pending) AND c.day < upper(k.pending) + 7
      AND loadrepair._alters_scores(k.pending, c.day)) a;

DROP FUNCTION IF EXISTS loadrepair._is_settled;

CALL loadrepair._allow('{reader,editor,worker}', 'EXECUTE ON FUNCTION _alters_scores, _live_scores');

SELECT loadrepair._describe(relation, description,
    'horizon_day', '1 for the day of the issue, 2 for the next, and so on.',
    'slots', 'Slots with both a forecast and a measured reading.',
    'mae', 'Mean absolute error.',
    'rmse', 'Root mean squared error.',
    'bias', 'Mean of forecast minus reading.',
    'coverage', 'Share of readings inside the 90% band.',
    'naive_slots', 'Of those slots, the ones that were also measured a week earlier.',
    'naive_mae', 'Mean absolute error of repeating the same clock time a week earlier.',
    'naive_rmse', 'Its root mean squared error.',
    'skill', '1 - rmse / naive_rmse on the slots that have both. Above 0 beats the naive forecast.',
    'compared_rmse', 'The forecast''s root mean squared error on the slots that have both.',
    'final', 'True once the day''s forecasts have expired, after which it is not scored again.')
FROM (VALUES ('forecast_accuracy', 'Errors against measured readings, by issue and local day.'),
             ('forecast_scores', 'Internal: those errors as of the last processing.'))
    v (relation, description);
