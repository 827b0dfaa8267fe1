-- A shortcut to the rollups of most days, at a fraction of the cost of 062_day_summaries.sql.
--
-- A day is plain if its readings are ordinary ones, each on a slot of its own and within the
-- meter's limits, and its verdicts were all given on these very readings. It may have holes.

-- The plain ones among some packed days, in order of time within each. The columns that start with
-- `kept` are of the readings that have no verdict, before the multiplier.
CREATE OR REPLACE FUNCTION loadrepair._plain_days(
    packed loadrepair.packed_days[], earliest timestamptz, latest timestamptz)
RETURNS TABLE (m loadrepair.meters, day date, low timestamptz, multiplier float8,
               varies boolean, verdicts loadrepair.repairs[], slots timestamptz[], readings float8[],
               covered tstzmultirange, kept_slots timestamptz[], kept_readings float8[],
               kept_total float8, kept_highest float8)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT d.m, d.day, d.low, d.multiplier, d.lowest < d.highest, d.verdicts, o.*
    FROM (SELECT r.*, k.m, k.step, k.grid_offset, k.multiplier,
                 r.slots = ARRAY(SELECT generate_series(low, high - k.step, k.step)) AS is_complete,
                 CASE WHEN width_bucket(low - interval '1 microsecond', k.validated)
                         = width_bucket(high - interval '1 microsecond', k.validated) THEN '{}'
                      ELSE ARRAY(SELECT p FROM loadrepair.repairs p
                                 WHERE p.meter_id = r.meter_id AND p.ts >= low AND p.ts < high
                                   AND p.ts >= earliest AND p.ts < latest) END AS verdicts
          FROM (SELECT meter_id, array_agg(p) AS days, min(starts_at) AS since, max(ends_at) AS until
                FROM unnest(packed) p GROUP BY meter_id) own,
          LATERAL (SELECT m, m.step, m.grid_offset, x.min_value, x.max_value, x.multiplier,
                          greatest(x.since, m.step_since) AS since,
                          ARRAY(SELECT ts FROM loadrepair.repairs
                                WHERE meter_id = own.meter_id AND ts >= own.since AND ts < own.until
                                  AND ts >= earliest AND ts < latest ORDER BY ts) AS validated
                   FROM loadrepair.meters m JOIN loadrepair._meter_rules x USING (meter_id)
                   WHERE m.meter_id = own.meter_id OFFSET 0) k,
          unnest(own.days) r (meter_id, day, low, high, slots, readings, total, lowest, highest)
          WHERE CASE WHEN k.multiplier > 0 AND (k.since > low) IS NOT TRUE
                      AND lowest = loadrepair._tame(lowest) AND highest = loadrepair._tame(highest)
                      AND loadrepair._plausible(low) AND loadrepair._plausible(high)
                     THEN (lowest * k.multiplier < k.min_value
                           OR highest * k.multiplier > k.max_value) IS NOT TRUE
                      AND low = loadrepair._slot(low, k.step, k.grid_offset)
                      AND high = loadrepair._slot(high, k.step, k.grid_offset) END
          OFFSET 0) d,
    LATERAL (
        SELECT d.slots, d.readings, tstzmultirange(tstzrange(d.low, d.high)), d.slots, d.readings,
               d.total, d.highest
        WHERE d.is_complete AND cardinality(d.verdicts) = 0
        UNION ALL
        SELECT * FROM (
            SELECT array_agg(ts) AS slots, array_agg(value) AS readings,
                   range_agg(tstzrange(ts, ts + d.step)), array_agg(ts) FILTER (WHERE is_kept),
                   array_agg(value) FILTER (WHERE is_kept),
                   sum(loadrepair._tame(value)) FILTER (WHERE is_kept),
                   max(value) FILTER (WHERE is_kept)
            FROM (SELECT *, ts <> ALL (ARRAY(SELECT ts FROM unnest(d.verdicts))) AS is_kept
                  FROM (SELECT unnest(d.slots) AS ts, unnest(d.readings) AS value) unordered
                  WHERE NOT d.is_complete OR cardinality(d.verdicts) > 0 ORDER BY ts) in_order
            -- A first slot that looks empty may have its reading a few seconds before midnight.
            HAVING min(ts) = d.low AND count(DISTINCT ts) = count(*)
               AND bool_and(ts = loadrepair._slot(ts, d.step, d.grid_offset)) OFFSET 0) sorted
        WHERE NOT EXISTS (
            SELECT FROM unnest(d.verdicts) p
            WHERE p.quality IN ('measured', 'off_grid')
               OR p.ts <> loadrepair._slot(p.ts, d.step, d.grid_offset)
               OR p.raw_value IS DISTINCT FROM sorted.readings[array_position(sorted.slots, p.ts)]
            OFFSET 0)) o;
END;

-- The same rows as _summarize_days gives, for the plain days only.
CREATE OR REPLACE FUNCTION loadrepair._summarize_plain_days(packed loadrepair.packed_days[])
RETURNS SETOF loadrepair.daily_rollups LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path = pg_catalog, pg_temp SET jit = off SET work_mem = '64MB' AS $$
DECLARE
    earliest timestamptz;
    latest timestamptz;
BEGIN
    SELECT min(starts_at), max(ends_at) INTO earliest, latest FROM unnest(packed);
    RETURN QUERY
    SELECT (d.m).meter_id, d.day, t.measured::integer, t.estimated::integer, t.suspect::integer,
           t.edited::integer, t.total * d.factor, t.estimated_total * d.factor,
           t.suspect_total * d.factor, t.below * d.factor, t.above * d.factor, t.squares,
           t.peak * d.factor / (date_part('epoch', (d.m).step) / 3600), t.peak_at, t.peak_quality,
           loadrepair._digest(d.slots, d.readings, NULL), d.varies, range_merge(d.covered),
           d.covered, n.runs, n.run_values, NULL::timestamptz[]
    FROM (SELECT *, loadrepair._energy_factor((m).unit, (m).step) AS factor
          FROM loadrepair._plain_days(packed, earliest, latest) OFFSET 0) d,
    LATERAL (
        SELECT coalesce(sum(slots) FILTER (WHERE quality IN ('measured', 'suspect')), 0) AS measured,
               count(*) FILTER (WHERE quality IN ('estimated', 'edited')) AS estimated,
               count(*) FILTER (WHERE quality = 'suspect') AS suspect,
               count(*) FILTER (WHERE quality = 'edited') AS edited, sum(total) AS total,
               sum(total) FILTER (WHERE quality IN ('estimated', 'edited')) AS estimated_total,
               sum(total) FILTER (WHERE quality = 'suspect') AS suspect_total,
               sum(value - lower) AS below, sum(upper - value) AS above,
               sum(loadrepair._tame((upper - lower) / 2 * d.factor) ^ 2) AS squares,
               max(value) AS peak, (array_agg(ts) FILTER (WHERE value IS NOT NULL))[1] AS peak_at,
               (array_agg(quality) FILTER (WHERE value IS NOT NULL))[1] AS peak_quality
        -- One row stands for all readings that are kept, with the highest as its value.
        FROM (SELECT d.kept_slots[array_position(d.kept_readings, d.kept_highest)] AS ts,
                     'measured' AS quality, cardinality(d.kept_slots) AS slots,
                     d.kept_total * d.multiplier AS total,
                     loadrepair._tame(d.kept_highest) * d.multiplier AS value,
                     NULL::float8 AS lower, NULL::float8 AS upper
              UNION ALL
              SELECT ts, quality, 1, loadrepair._tame(value), loadrepair._tame(value),
                     loadrepair._tame(lower), loadrepair._tame(upper)
              FROM unnest(d.verdicts)
              ORDER BY value DESC, ts) peak_first) t,
    LATERAL loadrepair._runs(d.m, d.slots, d.readings) n;
END $$;

-- The clean values of quality `measured`, in order of time, for each pair of meter and day. With
-- `as_stored`, a day is taken as it was last rolled up where that is faster.
CREATE OR REPLACE FUNCTION loadrepair._measured_days(meters text[], days date[], as_stored boolean)
RETURNS TABLE (meter_id text, day date, stamps timestamptz[], readings float8[])
LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path = pg_catalog, pg_temp SET jit = off SET work_mem = '64MB' AS $$
#variable_conflict use_column
DECLARE
    earliest timestamptz := loadrepair._midnight((SELECT min(d) - 1 FROM unnest(days) d), 'UTC');
    latest timestamptz := loadrepair._midnight((SELECT max(d) + 2 FROM unnest(days) d), 'UTC');
    packed loadrepair.packed_days[];
    other_meters text[];
    other_days date[];
BEGIN
    SELECT array_agg((w.meter_id, w.day, starts_at, ends_at,
                      coalesce(stamps, loadrepair._even_stamps(starts_at, ends_at, cardinality(readings))),
                      readings, total, lowest, highest)::loadrepair.packed_days)
               FILTER (WHERE p.day IS NOT NULL),
           array_agg(w.meter_id) FILTER (WHERE p.day IS NULL),
           array_agg(w.day) FILTER (WHERE p.day IS NULL)
    INTO packed, other_meters, other_days
    FROM (SELECT DISTINCT * FROM unnest(meters, days)) w (meter_id, day)
    LEFT JOIN LATERAL (SELECT * FROM loadrepair.packed_days
                       WHERE as_stored AND meter_id = w.meter_id AND day = w.day OFFSET 0) p ON true;
    IF other_days IS NOT NULL THEN
        packed := packed || ARRAY(SELECT loadrepair._day_readings(other_meters, other_days));
    END IF;
    RETURN QUERY
    WITH plain AS (
        SELECT (d.m).meter_id, d.day, d.kept_slots,
               CASE WHEN multiplier = 1 THEN kept_readings ELSE ARRAY(
                   SELECT loadrepair._tame(loadrepair._tame(value) * multiplier)
                   FROM unnest(kept_readings) value) END
        FROM loadrepair._plain_days(packed, earliest, latest) d)
    TABLE plain
    UNION ALL
    SELECT w.meter_id, w.day, c.*
    FROM (SELECT * FROM unnest(meters, days) EXCEPT SELECT p.meter_id, p.day FROM plain p)
             w (meter_id, day),
    LATERAL (SELECT loadrepair._midnight(w.day, timezone) AS low,
                    loadrepair._midnight(w.day + 1, timezone) AS high
             FROM loadrepair.meters m WHERE m.meter_id = w.meter_id OFFSET 0) d,
    LATERAL (SELECT array_agg(ts), array_agg(loadrepair._tame(value))
             FROM (SELECT ts, value FROM loadrepair._clean_between(w.meter_id, d.low, d.high)
                   WHERE quality = 'measured' AND ts >= earliest AND ts < latest ORDER BY ts) c) c;
END $$;
