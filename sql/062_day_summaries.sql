-- How a row of daily_rollups is computed. Workers store the result, and the views compute it on
-- the spot for a day with pending changes.
--
-- A row has two halves: totals of the clean values, and the shape of the raw readings, from which
-- 070_gap_candidates.sql finds gaps that span days.

-- A hash of a day's raw readings, by which _audit_rollups notices unlogged changes. The arrays are
-- in order of time and value, and `marked` has the stamps of supplied estimates, or is null.
CREATE OR REPLACE FUNCTION loadrepair._digest(stamps timestamptz[], readings float8[], marked timestamptz[])
RETURNS bigint LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN hash_array_extended(readings, hash_array_extended(stamps, coalesce(hash_array(marked), 0)));

-- Whether a run of equal readings is long enough to be listed: two zeros, or four of another value.
CREATE OR REPLACE FUNCTION loadrepair._is_long_run(m loadrepair.meters, run tstzrange, value float8)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN loadrepair._slots_between(m, lower(run), upper(run)) >= CASE WHEN value = 0 THEN 2 ELSE 4 END;

-- The runs of equal values in adjacent slots that are long, or that may go on in another day.
CREATE OR REPLACE FUNCTION loadrepair._runs(
    m loadrepair.meters, slots timestamptz[], readings float8[])
RETURNS TABLE (runs tstzrange[], run_values float8[]) LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT array_agg(run ORDER BY run), array_agg(value ORDER BY run)
    FROM (SELECT readings[i] AS value, unnest(range_agg(
                     tstzrange(slots[i], slots[i] + loadrepair._step_at(m, slots[i])))) AS run
          FROM (SELECT generate_series(1, cardinality(slots)) AS i) places
          -- A neighbour is null at either end of the day.
          WHERE (readings[i] <> readings[i - 1] AND readings[i] <> readings[i + 1]) IS NOT TRUE
            -- In a run of four, each reading also equals one that is two places away.
            AND (readings[i] = 0
                 OR (readings[i] <> readings[i - 2] AND readings[i] <> readings[i + 2]) IS NOT TRUE)
          GROUP BY 1) merged
    WHERE loadrepair._is_long_run(m, run, value)
       OR run @> slots[1] OR run @> slots[cardinality(slots)];
END;

-- The stamps of a day's raw data, each with the slot that it fills, or null if it is off the grid.
CREATE OR REPLACE FUNCTION loadrepair._placed_between(
    m loadrepair.meters, low timestamptz, high timestamptz, earliest timestamptz, latest timestamptz)
RETURNS TABLE (ts timestamptz, slot timestamptz, value float8) LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH readings AS MATERIALIZED (
        SELECT DISTINCT ON (nearest, distance, ts) ts, value,
               CASE WHEN distance < loadrepair._jitter()
                     AND rank() OVER (PARTITION BY nearest ORDER BY distance, ts) = 1
                    THEN nearest END AS slot
        FROM (SELECT ts, loadrepair._finite(value) AS value,
                     loadrepair._slot_at(m, ts + loadrepair._jitter()) AS nearest
              FROM loadrepair._readings_between(
                  m.meter_id, low - loadrepair._jitter(), high + loadrepair._jitter())
              WHERE ts >= earliest AND ts < latest OFFSET 0) r,
        LATERAL (SELECT greatest(ts - nearest, nearest - ts) AS distance) d
        ORDER BY nearest, distance, ts, value DESC NULLS LAST),
    inside AS MATERIALIZED (
        SELECT * FROM readings WHERE coalesce(slot, ts) >= low AND coalesce(slot, ts) < high)
    SELECT ts, slot, value FROM inside
    UNION ALL
    -- On a day with no readings, two register reads one step apart count as one.
    SELECT ts, ts, advance
    FROM (SELECT ts, lead(ts) OVER w AS next_ts,
                 lead(loadrepair._tame(loadrepair._finite(value))) OVER w
                     - loadrepair._tame(loadrepair._finite(value)) AS advance
          FROM loadrepair._register_reads_between(m.meter_id, low, high + interval '1 hour')
          WHERE ts >= earliest AND ts < latest
          WINDOW w AS (ORDER BY ts)) reads
    WHERE NOT EXISTS (SELECT FROM inside) AND ts < high AND advance IS NOT NULL
      AND ts = loadrepair._slot_at(m, ts) AND next_ts = ts + loadrepair._step_at(m, ts)
      AND (advance >= 0 OR m.kind = 'net');
END;

-- The rollup of each pair of meter and day. A day with no data has no row.
CREATE OR REPLACE FUNCTION loadrepair._summarize_days(meters text[], days date[])
RETURNS SETOF loadrepair.daily_rollups LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- Bounds that hold for every row let TimescaleDB leave out the other chunks.
    earliest timestamptz := greatest(
        loadrepair._midnight((SELECT min(d) - 1 FROM unnest(days) d), 'UTC'), '1970-01-01 00:00Z');
    latest timestamptz := least(
        loadrepair._midnight((SELECT max(d) + 2 FROM unnest(days) d), 'UTC'), '2200-01-01 00:00Z');
BEGIN
    RETURN QUERY
    SELECT w.meter_id, w.day, t.measured::integer, t.estimated::integer, t.suspect::integer,
           t.edited::integer, t.energy, t.estimated_energy, t.suspect_energy, t.band_below,
           t.band_above, t.band_squares, t.peak_demand, t.peak_at, t.peak_quality,
           (SELECT loadrepair._digest(array_agg(ts), array_agg(value),
                                      array_agg(ts) FILTER (WHERE estimated))
            FROM (SELECT * FROM loadrepair._readings_between(w.meter_id, d.low, d.high)
                  WHERE ts < d.high AND ts >= earliest AND ts < latest ORDER BY ts, value) in_order),
           coalesce(r.varies, false), r.extent, r.covered, n.runs, n.run_values, r.off_grid
    FROM unnest(meters, days) w (meter_id, day),
    LATERAL (
        SELECT m, loadrepair._midnight(w.day, m.timezone) AS low,
               loadrepair._midnight(w.day + 1, m.timezone) AS high,
               loadrepair._energy_factor(m.unit, m.step) AS factor
        FROM loadrepair.meters m WHERE m.meter_id = w.meter_id OFFSET 0) d,
    LATERAL (
        SELECT count(*) AS listed,
               count(*) FILTER (WHERE quality IN ('measured', 'suspect')) AS measured,
               count(*) FILTER (WHERE quality IN ('estimated', 'edited')) AS estimated,
               count(*) FILTER (WHERE quality = 'suspect') AS suspect,
               count(*) FILTER (WHERE quality = 'edited') AS edited,
               sum(value * factor) AS energy,
               sum(value * factor) FILTER (WHERE quality IN ('estimated', 'edited'))
                   AS estimated_energy,
               sum(value * factor) FILTER (WHERE quality = 'suspect') AS suspect_energy,
               sum((value - lower) * factor) AS band_below,
               sum((upper - value) * factor) AS band_above,
               sum(((upper - lower) / 2 * factor) ^ 2) AS band_squares,
               max(value * factor / hours) AS peak_demand,
               (array_agg(ts) FILTER (WHERE value IS NOT NULL))[1] AS peak_at,
               (array_agg(quality) FILTER (WHERE value IS NOT NULL))[1] AS peak_quality
        FROM (SELECT * FROM (
                  SELECT ts, quality, loadrepair._tame(value) AS value,
                         loadrepair._tame(lower) AS lower, loadrepair._tame(upper) AS upper,
                         date_part('epoch', loadrepair._step_at(d.m, ts)) / 3600 AS hours,
                         CASE WHEN ts < (d.m).step_since
                              THEN loadrepair._energy_factor((d.m).unit, loadrepair._step_at(d.m, ts))
                              ELSE d.factor END AS factor
                  FROM loadrepair._clean_between(w.meter_id, d.low, d.high)
                  WHERE ts >= earliest AND ts < latest AND ts = loadrepair._slot_at(d.m, ts)
                  OFFSET 0) slots
              ORDER BY value * factor / hours DESC, ts) peak_first) t,
    LATERAL (
        SELECT array_agg(slot) FILTER (WHERE is_read) AS slots,
               array_agg(value) FILTER (WHERE is_read) AS readings,
               min(value) FILTER (WHERE is_read) < max(value) FILTER (WHERE is_read) AS varies,
               CASE WHEN count(slot) > 0 THEN tstzrange(min(slot), max(ends)) END AS extent,
               range_agg(tstzrange(slot, ends)) FILTER (WHERE is_read) AS covered,
               array_agg(ts) FILTER (WHERE slot IS NULL) AS off_grid
        FROM (SELECT *, slot + loadrepair._step_at(d.m, slot) AS ends,
                     slot IS NOT NULL AND value IS NOT NULL AS is_read
              FROM loadrepair._placed_between(d.m, d.low, d.high, earliest, latest)
              ORDER BY ts) placed) r,
    LATERAL loadrepair._runs(d.m, r.slots, r.readings) n
    WHERE t.listed > 0 OR r.extent IS NOT NULL OR r.off_grid IS NOT NULL;
END $$;

SELECT loadrepair._describe('daily_rollups', 'Internal: each local day of a meter that has data, as of its last processing. Read daily_quality.',
    'measured', 'Slots with their own reading, suspect ones included.',
    'estimated', 'Slots with an estimate or an override.',
    'suspect', 'Of the measured, those that are flagged but kept.',
    'edited', 'Of the estimated, those that a person set.',
    'energy', 'The energy of the clean values.',
    'estimated_energy', 'The part of it in estimates and overrides; null if there are none.',
    'suspect_energy', 'The part of it in suspect readings; null if there are none.',
    'band_below', 'How far the slots'' bands reach below their values, summed as energy.',
    'band_above', 'How far they reach above.',
    'band_squares', 'The sum of the squares of their half-widths.',
    'peak_demand', 'The highest energy per hour of any slot.',
    'peak_at', 'The first slot that reached it.',
    'peak_quality', 'The quality of that slot.',
    'digest', 'A hash of the raw readings.',
    'varies', 'True if the raw readings have two different values, so that no gap or run spans the day.',
    'extent', 'From the first slot with a raw row to the end of the last.',
    'covered', 'The slots with a finite raw reading.',
    'runs', 'Runs of equal raw readings that are long, or hold the day''s first or last reading.',
    'run_values', 'The value of each run.',
    'off_grid', 'Stamps that belong to no slot.');
