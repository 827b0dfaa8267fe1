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

-- The meters whose readings are not shown as they are stored. From `since` on, the step and the
-- multiplier are the latest ones, and a query needs no lookup for each reading.
CREATE OR REPLACE VIEW loadrepair._meter_rules AS
SELECT meter_id, coalesce(m.min_value, '-Infinity') AS min_value,
       coalesce(m.max_value, 'Infinity') AS max_value, coalesce(x.multiplier, 1) AS multiplier,
       greatest(m.step_since, x.valid_from, '-infinity') AS since
FROM loadrepair.meters m
LEFT JOIN (SELECT DISTINCT ON (meter_id) meter_id, valid_from, multiplier
           FROM loadrepair.multipliers WHERE superseded_at IS NULL
           ORDER BY meter_id, valid_from DESC) x USING (meter_id)
WHERE m.min_value IS NOT NULL OR m.max_value IS NOT NULL OR x.multiplier IS NOT NULL;

-- A reading under its meter's row of _meter_rules, whose fields are all null if there is none.
CREATE OR REPLACE FUNCTION loadrepair._under_rules(
    meter text, slot timestamptz, reading float8, since timestamptz, multiplier float8,
    min_value float8, max_value float8)
RETURNS float8 LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN loadrepair._finite(reading) IS NULL THEN NULL
            WHEN since IS NULL THEN reading
            WHEN slot < since THEN loadrepair._admitted(meter, slot, reading)
            WHEN loadrepair._tame(reading) * multiplier BETWEEN min_value AND max_value
                THEN loadrepair._tame(reading) * multiplier END;

-- Each reading as readings_clean shows it for as long as it has no verdict.
CREATE OR REPLACE VIEW loadrepair._unvalidated AS
SELECT meter_id, ts, value, raw_value,
       CASE WHEN value IS NULL THEN 'missing' WHEN estimated THEN 'estimated' ELSE 'measured' END
           AS quality,
       CASE WHEN raw_value IS NULL THEN 'missing' WHEN value IS NULL THEN 'limit'
            WHEN estimated THEN 'supplied' END AS reason,
       CASE WHEN estimated AND value IS NOT NULL THEN 'supplied' END AS method,
       NULL::float8 AS lower, NULL::float8 AS upper, NULL::bigint AS model_id,
       NULL::bigint AS run_id
FROM (SELECT r.meter_id, r.ts, r.estimated, loadrepair._finite(r.value) AS raw_value,
             loadrepair._under_rules(r.meter_id, r.ts, r.value, x.since, x.multiplier, x.min_value,
                                     x.max_value) AS value
      FROM loadrepair.raw_readings r
      LEFT JOIN loadrepair._meter_rules x USING (meter_id)) r;

-- Whether a reading shows, given the verdict that was joined to it, if any. NOT EXISTS would be
-- plainer, but for that the planner hashes the many readings and not the few verdicts.
CREATE OR REPLACE FUNCTION loadrepair._shows(
    reading float8, validated float8, meter text, slot timestamptz, frozen boolean, quality text,
    reason text)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN frozen IS NULL OR (validated IS DISTINCT FROM reading
                          AND NOT loadrepair._stands_unchecked(meter, slot, frozen, quality, reason));

-- Whether a verdict stands in for a reading that lies in one of its meter's verdict_spans.
CREATE OR REPLACE FUNCTION loadrepair._has_standing_verdict(meter text, slot timestamptz, reading float8)
RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    p loadrepair.repairs;
BEGIN
    IF NOT EXISTS (SELECT FROM loadrepair.changes
                   WHERE meter_id = meter AND job <> 'forecast'
                     AND first_ts <= slot + loadrepair._jitter()
                     AND last_ts >= slot - loadrepair._jitter())
       AND NOT loadrepair._is_polled(meter) THEN
        RETURN true;
    END IF;
    SELECT * INTO p FROM loadrepair.repairs WHERE meter_id = meter AND ts = slot;
    RETURN NOT loadrepair._shows(reading, p.raw_value, meter, slot, p.frozen, p.quality, p.reason);
END $$;

CREATE OR REPLACE VIEW loadrepair.readings_clean AS
SELECT r.* FROM loadrepair._unvalidated r
-- Appending nothing fetches a long array once for each meter, and not once for each reading.
LEFT JOIN (SELECT meter_id, edges || '{}' AS edges FROM loadrepair.verdict_spans) s USING (meter_id)
-- As a test for null, this lets the planner expect nearly all readings to pass.
WHERE CASE WHEN loadrepair._in_spans(r.ts, s.edges) IS NOT TRUE THEN true
           WHEN ((SELECT loadrepair._unsettled_meters()) ? r.meter_id) IS FALSE THEN NULL
           WHEN NOT loadrepair._has_standing_verdict(r.meter_id, r.ts, r.raw_value) THEN true
      END IS NOT NULL
UNION ALL
SELECT meter_id, ts, value, raw_value, quality, reason, method, lower, upper, model_id, run_id
FROM loadrepair._standing_verdicts
WHERE quality <> 'off_grid';

-- The same for one meter from `low` up to `high`. Unlike the view, it reaches an attached table's
-- own index however that table is stamped.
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
                         _has_standing_verdict');

SELECT loadrepair._describe('readings_clean', 'One row per slot: the reading, or what stands in for it and why.',
    'value', 'The value to use, in the meter''s unit and after its multiplier. Null only where quality is missing.');
SELECT loadrepair._describe('_unvalidated', 'Internal: each reading as readings_clean shows it until it has a verdict.');
SELECT loadrepair._describe('_meter_rules', 'Internal: the meters that have limits or a multiplier.',
    'min_value', 'The lower limit, or -Infinity.',
    'max_value', 'The upper limit, or Infinity.',
    'multiplier', 'The latest multiplier.',
    'since', 'From when both the latest multiplier and the latest step apply.');
