-- One row per slot: the verdict where one stands, otherwise the raw reading.
--
-- A verdict lapses as soon as its reading changes. That can only have happened if the change log
-- covers the slot, or if the meter's table is polled and so logs nothing; only then is the
-- reading looked up. The readings and the verdicts apply the same test, so no slot is doubled.

-- These functions are declared cheap, or the planner would compile queries for longer than they run.
CREATE OR REPLACE FUNCTION loadrepair._is_polled(meter text)
RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE COST 1
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM loadrepair.sources s
                   WHERE s.mode = 'poll' AND EXISTS (
                       SELECT FROM loadrepair.source_meters k
                       WHERE k.meter_id = meter AND k.source_id = s.source_id));
END $$;

CREATE OR REPLACE FUNCTION loadrepair._may_have_changed(meter text, slot timestamptz)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp
RETURN EXISTS (SELECT FROM loadrepair.changes c
               WHERE c.meter_id = meter AND c.job = 'repair'
                 AND c.first_ts <= slot + loadrepair._jitter()
                 AND c.last_ts >= slot - loadrepair._jitter())
    OR loadrepair._is_polled(meter);

-- The meters that may have changes, as the keys of an object; null if there are too many to list.
-- A query asks this once, and skips the tests of single verdicts and days for all other meters.
CREATE OR REPLACE FUNCTION loadrepair._unsettled_meters() RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER
-- The log's size swings too fast for its statistics to be trusted.
SET search_path = pg_catalog, pg_temp SET enable_sort = off SET jit = off AS $$
DECLARE
    most CONSTANT integer := 500;
    meters text[] := ARRAY(SELECT meter_id FROM loadrepair.changes ORDER BY change_id LIMIT most + 1);
BEGIN
    IF cardinality(meters) > most OR EXISTS (SELECT FROM loadrepair.sources WHERE mode = 'poll') THEN
        RETURN NULL;
    END IF;
    RETURN jsonb_object(meters, meters);
END $$;

CREATE OR REPLACE FUNCTION loadrepair._stands_unchecked(
    meter text, slot timestamptz, frozen boolean, quality text, reason text)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN frozen OR quality = 'edited' OR reason = 'duplicate'
    OR NOT loadrepair._may_have_changed(meter, slot);

CREATE OR REPLACE VIEW loadrepair._standing_verdicts AS
SELECT * FROM loadrepair.repairs
WHERE ((SELECT loadrepair._unsettled_meters()) ? meter_id) IS FALSE
   OR loadrepair._stands_unchecked(meter_id, ts, frozen, quality, reason)
   OR raw_value IS NOT DISTINCT FROM loadrepair._raw_value(meter_id, ts);

-- A reading times its multiplier, or null if that lies beyond the meter's limits. The limits are
-- stated for the latest step, so a reading of energy at an earlier step is compared in proportion.
CREATE OR REPLACE FUNCTION loadrepair._admitted(meter text, slot timestamptz, reading float8)
RETURNS float8 LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT CASE WHEN (compared < m.min_value OR compared > m.max_value) IS NOT TRUE THEN value END
        FROM loadrepair.meters m,
        LATERAL (SELECT loadrepair._tame(reading) * loadrepair._multiplier(meter, slot) AS value
                 OFFSET 0) multiplied,
        LATERAL (SELECT loadrepair._step_at(m, slot) AS step) earlier,
        LATERAL (SELECT value * (loadrepair._energy_factor(m.unit, earlier.step)
                                 / loadrepair._energy_factor(m.unit, m.step)
                                 * date_part('epoch', m.step) / date_part('epoch', earlier.step))
                        AS compared) scaled
        WHERE m.meter_id = meter);
END $$;

-- Each meter's limits and multiplier; `since` is null if it has neither. From then on the step and
-- the multiplier are the latest ones, and a query needs no lookup for each reading.
CREATE OR REPLACE VIEW loadrepair._meter_rules AS
SELECT meter_id, coalesce(m.min_value, '-Infinity') AS min_value,
       coalesce(m.max_value, 'Infinity') AS max_value, coalesce(x.multiplier, 1) AS multiplier,
       CASE WHEN num_nonnulls(m.min_value, m.max_value, x.multiplier) > 0
            THEN greatest(m.step_since, x.valid_from, '-infinity') END AS since
FROM loadrepair.meters m
LEFT JOIN (SELECT DISTINCT ON (meter_id) meter_id, valid_from, multiplier
           FROM loadrepair.multipliers WHERE superseded_at IS NULL
           ORDER BY meter_id, valid_from DESC) x USING (meter_id);

-- A reading under its meter's row of _meter_rules.
CREATE OR REPLACE FUNCTION loadrepair._under_rules(
    meter text, slot timestamptz, reading float8, since timestamptz, multiplier float8,
    min_value float8, max_value float8)
RETURNS float8 LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN loadrepair._finite(reading) IS NULL THEN NULL
            WHEN since IS NULL THEN reading
            WHEN slot < since THEN loadrepair._admitted(meter, slot, reading)
            WHEN loadrepair._tame(reading) * multiplier BETWEEN min_value AND max_value
                THEN loadrepair._tame(reading) * multiplier END;

-- Whether a reading shows, given the verdict that was joined to it, if any.
CREATE OR REPLACE FUNCTION loadrepair._shows(
    reading float8, validated float8, meter text, slot timestamptz, frozen boolean, quality text,
    reason text)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN frozen IS NULL OR (validated IS DISTINCT FROM reading
                          AND NOT loadrepair._stands_unchecked(meter, slot, frozen, quality, reason));

-- The same answer reversed, for a reading that has not been joined to its verdict.
CREATE OR REPLACE FUNCTION loadrepair._has_standing_verdict(meter text, slot timestamptz, reading float8)
RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    p loadrepair.repairs;
    is_endless boolean := (SELECT edges[1] = '-infinity' FROM loadrepair.verdict_spans
                           WHERE meter_id = meter AND loadrepair._in_spans(slot, edges));
BEGIN
    IF is_endless IS NULL THEN
        RETURN false;
    ELSIF NOT is_endless AND NOT loadrepair._is_polled(meter) AND NOT EXISTS (
        SELECT FROM loadrepair.changes
        WHERE meter_id = meter AND job <> 'forecast'
          AND first_ts <= slot + loadrepair._jitter() AND last_ts >= slot - loadrepair._jitter())
    THEN
        RETURN true;
    END IF;
    SELECT * INTO p FROM loadrepair.repairs WHERE meter_id = meter AND ts = slot;
    RETURN NOT loadrepair._shows(reading, p.raw_value, meter, slot, p.frozen, p.quality, p.reason);
END $$;

-- The meters that were deleted from `meters` and still have verdicts, as the keys of an object.
CREATE OR REPLACE FUNCTION loadrepair._deleted_meters() RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT coalesce(jsonb_object_agg(meter_id, true), '{}') FROM loadrepair.verdict_spans s
            WHERE edges <> '{}'
              AND NOT EXISTS (SELECT FROM loadrepair.meters m WHERE m.meter_id = s.meter_id));
END $$;

-- The readings for which no verdict stands in. One join by meter gives all that most of them need.
CREATE OR REPLACE VIEW loadrepair._unvalidated AS
SELECT meter_id, ts, value, raw_value,
       CASE WHEN value IS NULL THEN 'missing' WHEN estimated THEN 'estimated' ELSE 'measured' END
           AS quality,
       CASE WHEN raw_value IS NULL THEN 'missing' WHEN value IS NULL THEN 'limit'
            WHEN estimated THEN 'supplied' END AS reason,
       CASE WHEN estimated AND value IS NOT NULL THEN 'supplied' END AS method,
       NULL::float8 AS lower, NULL::float8 AS upper, NULL::bigint AS model_id,
       NULL::bigint AS run_id, stamps, end_stamp, local_stamp
FROM (SELECT r.meter_id, r.ts, r.estimated, r.stamps, r.end_stamp, r.local_stamp, x.edges,
             x.last_edge, loadrepair._finite(r.value) AS raw_value,
             loadrepair._under_rules(r.meter_id, r.ts, r.value, x.since, x.multiplier, x.min_value,
                                     x.max_value) AS value
      FROM loadrepair._stamped_readings r
      -- Appending nothing fetches a long array once for each meter, and not for each reading.
      LEFT JOIN (SELECT x.*, edges || '{}' AS edges,
                        coalesce(edges[cardinality(edges)], '-infinity') AS last_edge
                 FROM loadrepair._meter_rules x LEFT JOIN loadrepair.verdict_spans USING (meter_id)) x
          USING (meter_id)) r
-- As a test for null, this lets the planner expect nearly all readings to pass.
WHERE CASE WHEN ts >= last_edge OR NOT loadrepair._in_spans(ts, edges) THEN true
           WHEN last_edge IS NULL AND NOT (SELECT loadrepair._deleted_meters()) ? meter_id THEN true
           WHEN isfinite(last_edge) AND NOT (SELECT loadrepair._unsettled_meters()) ? meter_id
               THEN NULL
           WHEN NOT loadrepair._has_standing_verdict(meter_id, ts, raw_value) THEN true
      END IS NOT NULL;

CREATE OR REPLACE VIEW loadrepair._stamped_clean AS
TABLE loadrepair._unvalidated
UNION ALL
SELECT meter_id, ts, value, raw_value, quality, reason, method, lower, upper, model_id, run_id,
       'start', NULL, NULL
FROM loadrepair._standing_verdicts
WHERE quality <> 'off_grid';

CREATE OR REPLACE VIEW loadrepair.readings_clean AS
SELECT meter_id, ts, value, raw_value, quality, reason, method, lower, upper, model_id, run_id
FROM loadrepair._stamped_clean;

-- The planner keeps, for each source, the one branch of the CASE that bounds its own time column.
CREATE OR REPLACE FUNCTION loadrepair.clean_between(since timestamptz, until timestamptz)
RETURNS TABLE (meter_id text, ts timestamptz, value float8, raw_value float8, quality text,
               reason text, method text, lower float8, upper float8, model_id bigint, run_id bigint)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT meter_id, ts, value, raw_value, quality, reason, method, lower, upper, model_id, run_id
    FROM loadrepair._stamped_clean
    WHERE ts >= since AND ts < until AND CASE stamps
        WHEN 'end' THEN end_stamp >= since AND end_stamp < until + interval '1 hour'
        WHEN 'local' THEN local_stamp BETWEEN (since AT TIME ZONE 'UTC') - interval '26 hours'
                                          AND (until AT TIME ZONE 'UTC') + interval '26 hours'
        ELSE true END;
END;
COMMENT ON FUNCTION loadrepair.clean_between IS
    'The rows of readings_clean from since up to until. It uses an attached table''s own index, however that is stamped.';

-- The same for one meter, straight from the verdicts, as the rollups and the groups read it.
CREATE OR REPLACE FUNCTION loadrepair._clean_between(meter text, low timestamptz, high timestamptz)
RETURNS TABLE (ts timestamptz, value float8, quality text, lower float8, upper float8)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT r.ts, r.value,
           CASE WHEN r.value IS NULL THEN 'missing' WHEN estimated THEN 'estimated' ELSE 'measured' END,
           NULL::float8, NULL::float8
    FROM (SELECT r.meter_id, r.ts, r.estimated, loadrepair._finite(r.value) AS raw_value,
                 loadrepair._under_rules(r.meter_id, r.ts, r.value, x.since, x.multiplier,
                                         x.min_value, x.max_value) AS value
          FROM loadrepair._readings_between(meter, low, high) r
          LEFT JOIN loadrepair._meter_rules x USING (meter_id)) r
    LEFT JOIN loadrepair.repairs p
        ON p.meter_id = r.meter_id AND p.ts = r.ts AND p.ts >= low AND p.ts < high
    WHERE r.ts < high
      AND loadrepair._shows(r.raw_value, p.raw_value, p.meter_id, p.ts, p.frozen, p.quality, p.reason)
    UNION ALL
    SELECT ts, value, quality, lower, upper FROM loadrepair._standing_verdicts
    WHERE meter_id = meter AND ts >= low AND ts < high AND quality <> 'off_grid';
END;

CALL loadrepair._allow('{reader,editor,worker}',
    'EXECUTE ON FUNCTION _admitted, _under_rules, _shows, _unsettled_meters, _in_spans,
                         _has_standing_verdict, _deleted_meters, clean_between');
CALL loadrepair._allow('{reader,editor,worker}', 'SELECT ON _stamped_clean');

SELECT loadrepair._describe('readings_clean', 'One row per slot: the reading, or what stands in for it and why.',
    'value', 'The value to use, in the meter''s unit and after its multiplier. Null only where quality is missing.');
SELECT loadrepair._describe(relation, description,
    'stamps', 'How the row''s table is stamped: start, end, or local for stamps with no zone.',
    'end_stamp', 'The table''s own time column, where stamps is end.',
    'local_stamp', 'The table''s own time column, where stamps is local.')
FROM (VALUES ('_stamped_readings', 'Internal: raw_readings with each table''s own time column.'),
             ('_unvalidated', 'Internal: the readings for which no verdict stands in.'),
             ('_stamped_clean', 'Internal: readings_clean with each table''s own time column.'))
    v (relation, description);
SELECT loadrepair._describe('_meter_rules', 'Internal: each meter''s limits and multiplier.',
    'min_value', 'The lower limit, or -Infinity.',
    'max_value', 'The upper limit, or Infinity.',
    'multiplier', 'The latest multiplier.',
    'since', 'From when both the latest multiplier and the latest step apply; null with neither limits nor a multiplier.');
