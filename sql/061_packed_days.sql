-- A day's raw readings as one row. Each meter's newest days are stored so, since forecasts and
-- estimates need them every night, and one such row reads far faster than its readings.
--
-- Like a rollup, a stored day is right unless a row of the change log covers it.

-- Packs each pair of meter and day that has readings, unless one is null or a supplied estimate.
--
-- Readings arrive in the order of time, so a page holds one reading each of many meters. A bitmap
-- scan for all meters that want the same days visits each page once, and not once for each meter.
CREATE OR REPLACE FUNCTION loadrepair._day_readings(meters text[], days date[])
RETURNS SETOF loadrepair.packed_days
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET jit = off
SET enable_indexscan = off SET enable_sort = off SET work_mem = '64MB' AS $$
#variable_conflict use_column
DECLARE
    earliest timestamptz := loadrepair._midnight((SELECT min(d) - 1 FROM unnest(days) d), 'UTC');
    latest timestamptz := loadrepair._midnight((SELECT max(d) + 2 FROM unnest(days) d), 'UTC');
BEGIN
    RETURN QUERY
    SELECT r.meter_id, lower(g.part) + place - 1, midnights[place], midnights[place + 1], r.slots,
           r.readings, r.total, r.lowest, r.highest
    FROM (SELECT part, array_agg(meter_id) AS alike, ARRAY(
              SELECT loadrepair._midnight(
                  lower(part) + generate_series(0, upper(part) - lower(part)), timezone)) AS midnights
          FROM (SELECT meter_id, unnest(range_agg(daterange(day, day + 1))) AS part,
                       (SELECT timezone FROM loadrepair.meters WHERE meter_id = w.meter_id)
                FROM unnest(meters, days) w (meter_id, day) GROUP BY meter_id OFFSET 0) parts
          WHERE timezone IS NOT NULL GROUP BY timezone, part OFFSET 0) g,
    LATERAL (
        SELECT meter_id, width_bucket(ts, midnights) AS place, array_agg(ts) AS slots,
               array_agg(value) AS readings, sum(loadrepair._tame(value)) AS total,
               min(value) AS lowest, max(value) AS highest
        FROM loadrepair._readings_of(
            alike, midnights[1], midnights[cardinality(midnights)] - interval '1 microsecond',
            earliest, latest)
        GROUP BY 1, 2 HAVING bool_and(value IS NOT NULL AND NOT estimated)) r;
END $$;

-- The stamps of a day whose readings fill it evenly. A stored day leaves these out.
CREATE OR REPLACE FUNCTION loadrepair._even_stamps(low timestamptz, high timestamptz, slots integer)
RETURNS timestamptz[] LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN mod(loadrepair._epoch(high) - loadrepair._epoch(low), slots) = 0 THEN ARRAY(
    SELECT generate_series(low, high - interval '1 microsecond',
                           make_interval(secs => date_part('epoch', high - low) / slots))) END;

-- Replaces the stored days in each meter's range with those given, and drops the days that have
-- grown old. An attached table is not copied.
CREATE OR REPLACE FUNCTION loadrepair._store_packed(
    meters text[], ranges daterange[], packed loadrepair.packed_days[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET work_mem = '64MB' AS $$
DECLARE
    -- A little more than the history that a forecast reads by default.
    kept_days CONSTANT integer := 60;
BEGIN
    DELETE FROM loadrepair.packed_days WHERE ctid = ANY (ARRAY(
        SELECT d.ctid FROM unnest(meters, ranges) w (meter_id, part),
        LATERAL (SELECT ctid FROM loadrepair.packed_days
                 WHERE meter_id = w.meter_id AND day >= lower(part) AND day < upper(part)
                 UNION ALL
                 SELECT ctid FROM loadrepair.packed_days
                 WHERE meter_id = w.meter_id AND day < (
                     SELECT last_ts::date - kept_days FROM loadrepair.meter_state
                     WHERE meter_id = w.meter_id)
                 OFFSET 0) d));
    INSERT INTO loadrepair.packed_days
    SELECT meter_id, day, starts_at, ends_at, nullif(stamps, even), readings, total, lowest, highest
    -- Most meters have the same stamps, so those are listed once for all of them.
    FROM (SELECT array_agg(p) AS alike,
                 loadrepair._even_stamps(starts_at, ends_at, cardinality(stamps)) AS even
          FROM unnest(packed) p GROUP BY starts_at, ends_at, cardinality(stamps)) g, unnest(alike) p
    WHERE day >= (SELECT last_ts::date - kept_days FROM loadrepair.meter_state
                  WHERE meter_id = p.meter_id) AND meter_id NOT IN (
        SELECT k.meter_id FROM loadrepair.source_meters k JOIN loadrepair.sources USING (source_id)
        WHERE k.meter_id = ANY (meters) AND NOT built_in AND NOT cumulative);
END $$;

-- For each window that has any, the stored days that overlap it and can be trusted. The stamps and
-- the readings are the items of arrays in their binary form, one day after the other.
CREATE OR REPLACE FUNCTION loadrepair._packed_between(meters text[], firsts bigint[], lasts bigint[])
RETURNS TABLE (place bigint, starts bytea, ends bytea, counts bytea, uneven bytea, stamps bytea,
               readings bytea)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
-- The log's size swings too fast for its statistics to be trusted.
SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT w.place, d.*
    FROM (SELECT meter_id, to_timestamp(first) AS low, to_timestamp(last + 1) AS high, place
          FROM unnest(meters, firsts, lasts) WITH ORDINALITY w (meter_id, first, last, place)
          WHERE NOT EXISTS (SELECT FROM loadrepair.sources WHERE built_in AND mode = 'poll')
          OFFSET 0) w,
    LATERAL (
        SELECT array_send(array_agg(starts_at)), array_send(array_agg(ends_at)),
               array_send(array_agg(cardinality(readings))),
               array_send(array_agg(stamps IS NOT NULL)),
               string_agg(substr(array_send(stamps), 21), ''),
               string_agg(substr(array_send(readings), 21), '')
        FROM loadrepair.packed_days
        WHERE meter_id = w.meter_id AND day BETWEEN low::date - 2 AND high::date + 2
          AND ends_at > low AND starts_at < high
          AND (tstzrange(starts_at, ends_at) && (
                  SELECT range_agg(tstzrange(first_ts, last_ts, '[]')) FROM loadrepair.changes
                  WHERE meter_id = w.meter_id AND job <> 'forecast' AND first_ts <= last_ts))
              IS NOT TRUE
        HAVING count(*) > 0) d;
END $$;

CALL loadrepair._allow('{worker}', 'EXECUTE ON FUNCTION _packed_between');

SELECT loadrepair._describe('packed_days', 'Internal: a copy of each meter''s newest raw readings, one row for each local day.',
    'starts_at', 'The day''s first moment.',
    'ends_at', 'Its end (exclusive).',
    'stamps', 'The stamps, in any order; null if they are in order and fill the day evenly.',
    'readings', 'The values, in the order of the stamps.',
    'total', 'Their sum.',
    'lowest', 'The lowest of them.',
    'highest', 'The highest.');
