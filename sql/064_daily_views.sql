-- The daily figures as people read them: stored rollups, and a live one for each pending day.

-- The local days whose rollups a row of the change log may alter. A stamp just off a slot counts
-- for that slot, and a register read for the slot that it ends.
CREATE OR REPLACE FUNCTION loadrepair._days_touched(
    m loadrepair.meters, first_ts timestamptz, last_ts timestamptz, cause text)
RETURNS daterange LANGUAGE sql STABLE PARALLEL SAFE
RETURN daterange(
    loadrepair._local_day(least(first_ts, loadrepair._slot_at(m, CASE cause
        WHEN 'register' THEN first_ts - interval '1 second'
        ELSE first_ts + loadrepair._jitter() END)), m.timezone),
    loadrepair._local_day(
        greatest(last_ts, loadrepair._slot_at(m, last_ts + loadrepair._jitter())), m.timezone),
    '[]');

-- The days whose stored rollups cannot be trusted; null if there are none. A polled table logs
-- nothing, so for its meters that is every day from the first known one up to tomorrow.
CREATE OR REPLACE FUNCTION loadrepair._pending_days(meter text) RETURNS datemultirange
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
-- The log's size swings too fast for its statistics to be trusted.
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    pending datemultirange;
BEGIN
    SELECT range_agg(loadrepair._days_touched(m, c.first_ts, c.last_ts, c.cause)) INTO pending
    FROM loadrepair.changes c JOIN loadrepair.meters m USING (meter_id)
    WHERE c.meter_id = meter AND c.job <> 'forecast';
    IF loadrepair._is_polled(meter) THEN
        SELECT datemultirange(daterange(least(min(day), lower(pending), current_date - 7),
                                        greatest(max(day) + 1, upper(pending), current_date + 2)))
        INTO pending FROM loadrepair.daily_rollups WHERE meter_id = meter;
    END IF;
    RETURN pending;
END $$;

-- The rollups of some days of one meter, computed now. Planning that takes longer than running it
-- for one day, so the plans are made only once.
CREATE OR REPLACE FUNCTION loadrepair._live_days(meter text, days date[])
RETURNS SETOF loadrepair.daily_rollups
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1 ROWS 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    meters text[] := array_fill(meter, ARRAY[cardinality(days)]);
    plain loadrepair.daily_rollups[] := ARRAY(SELECT loadrepair._summarize_plain_days(
        ARRAY(SELECT loadrepair._day_readings(meters, days))));
BEGIN
    RETURN QUERY SELECT * FROM unnest(plain);
    IF cardinality(plain) < cardinality(days) THEN
        days := ARRAY(SELECT unnest(days) EXCEPT SELECT day FROM unnest(plain));
        RETURN QUERY SELECT * FROM loadrepair._summarize_days(meters[:cardinality(days)], days);
    END IF;
END $$;

-- Every day in service has a row up to yesterday, with data or without. A meter whose newest data
-- is over 400 days old is taken for an archive, and its rows end with that data.
--
-- OFFSET 0 keeps a subquery to one evaluation for each meter or day. The calendar has ORDER BY
-- for the same purpose, since that still lets a filter on the day through.
CREATE OR REPLACE VIEW loadrepair._days AS
SELECT m.meter_id, c.day, b.starts_at, b.ends_at, m.unit, n.slots,
       coalesce(r.measured, 0)::bigint AS measured, coalesce(r.estimated, 0)::bigint AS estimated,
       n.slots - coalesce(r.measured + r.estimated, 0) AS missing,
       coalesce(r.suspect, 0)::bigint AS suspect, coalesce(r.edited, 0)::bigint AS edited,
       (b.ends_at <= m.in_service_from OR b.starts_at >= m.in_service_until) IS NOT TRUE
           AS in_service,
       r.energy, coalesce(r.estimated_energy, 0 * r.energy) AS estimated_energy,
       coalesce(r.suspect_energy, 0 * r.energy) AS suspect_energy,
       r.energy - coalesce(r.band_below, 0) AS energy_lower,
       r.energy + coalesce(r.band_above, 0) AS energy_upper,
       coalesce(r.band_squares, 0 * r.energy) AS band_squares,
       r.peak_demand, r.peak_at, r.peak_quality,
       loadrepair._kwh_factor(m.unit, interval '1 hour') AS to_kwh, p.pending
FROM loadrepair.meters m LEFT JOIN loadrepair.meter_state s USING (meter_id)
CROSS JOIN LATERAL (
    SELECT pending, least(first_stored, lower(pending)) AS first_day,
           greatest(last_stored, upper(pending) - 1) AS last_day,
           coalesce(loadrepair._local_day(m.in_service_from, m.timezone),
                    least(first_stored, first_pending), yesterday) AS first_due,
           CASE WHEN m.in_service_until IS NULL AND greatest(last_stored, last_pending) < yesterday - 400
                THEN greatest(last_stored, last_pending)
                ELSE least(yesterday, loadrepair._local_day(
                    m.in_service_until - interval '1 microsecond', m.timezone)) END AS last_due
    FROM (SELECT CASE WHEN ((SELECT loadrepair._unsettled_meters()) ? m.meter_id) IS NOT FALSE
                      THEN loadrepair._pending_days(m.meter_id) END AS pending,
                 (now() AT TIME ZONE m.timezone)::date - 1 AS yesterday,
                 s.first_rollup AS first_stored, s.last_rollup AS last_stored
          OFFSET 0) known
    -- Pending days may reach beyond the data, so they count only as far as that is known to go.
    CROSS JOIN LATERAL (
        SELECT CASE WHEN pending IS NOT NULL THEN greatest(
                   lower(pending), loadrepair._local_day(s.first_ts, m.timezone)) END AS first_pending,
               CASE WHEN pending IS NOT NULL THEN least(
                   upper(pending) - 1, loadrepair._local_day(s.last_ts, m.timezone)) END AS last_pending
    ) pending_data
    OFFSET 0) k
CROSS JOIN LATERAL (
    SELECT day FROM loadrepair.calendar
    WHERE day BETWEEN least(k.first_day, k.first_due) AND greatest(k.last_day, k.last_due)
      -- The planner expects 420 days of each meter, whatever range is asked for, and would compile a
      -- query of one week for seconds. These are always true, and each cuts that guess to a third.
      -- With a guess of only a few days it would join views on the meter alone.
      AND isfinite(day) AND isfinite(day - 1) AND isfinite(day + 1)
    ORDER BY day) c
CROSS JOIN LATERAL (SELECT coalesce(k.pending @> c.day, false) AS pending) p
CROSS JOIN LATERAL (
    SELECT loadrepair._midnight(c.day, m.timezone) AS starts_at,
           loadrepair._midnight(c.day + 1, m.timezone) AS ends_at) b
CROSS JOIN LATERAL (SELECT loadrepair._slots_between(m, b.starts_at, b.ends_at) AS slots) n
LEFT JOIN LATERAL (
    SELECT * FROM loadrepair.daily_rollups
    WHERE meter_id = m.meter_id AND day = c.day AND NOT p.pending
    UNION ALL
    SELECT * FROM loadrepair._live_days(m.meter_id, ARRAY[c.day]) WHERE p.pending) r ON true
WHERE r.day IS NOT NULL OR c.day BETWEEN k.first_due AND k.last_due;

CREATE OR REPLACE VIEW loadrepair.daily_quality AS
SELECT meter_id, day, energy, slots, measured, estimated, missing, suspect, edited,
       CASE WHEN unit ~* '^[kmg]?(w|va|var)$' THEN unit || 'h' ELSE unit END AS energy_unit,
       estimated_energy, energy * to_kwh AS energy_kwh
FROM loadrepair._days;

DROP FUNCTION IF EXISTS loadrepair._live_day;

CALL loadrepair._allow('{reader,editor,worker}', 'EXECUTE ON FUNCTION _pending_days, _live_days');

COMMENT ON COLUMN loadrepair.meter_state.first_rollup IS 'The first day that has a rollup.';
COMMENT ON COLUMN loadrepair.meter_state.last_rollup IS 'The last.';
SELECT loadrepair._describe('calendar', 'Internal: every day from 1970 to 2199.', 'day', 'The day.');
SELECT loadrepair._describe(relation, description,
    'energy', 'The sum of the clean values; power is turned into energy. Null if no slot has a value.',
    'slots', 'Intervals in the whole day: measured + estimated + missing.',
    'measured', 'Slots with their own reading, suspect ones included.',
    'estimated', 'Slots with an estimate or an override.',
    'missing', 'Slots with no value, including those before the first reading and after the last.',
    'suspect', 'Of the measured, those that are flagged but kept.',
    'edited', 'Of the estimated, those that a person set.',
    'energy_unit', 'The unit of energy.',
    'estimated_energy', 'The part of the energy that is in estimates and overrides.',
    'energy_kwh', 'The energy in kWh; null unless the unit is one of active energy or power.',
    'starts_at', 'The day''s first moment.',
    'ends_at', 'Its end (exclusive).',
    'unit', 'The meter''s unit.',
    'in_service', 'False for a day that lies wholly outside the meter''s service dates.',
    'suspect_energy', 'The part of the energy that is in suspect readings.',
    'energy_lower', 'The energy with every estimate at the lower end of its band.',
    'energy_upper', 'The same at the upper end.',
    'band_squares', 'The sum of the squared half-widths of the estimates'' bands, as energy.',
    'peak_demand', 'The highest energy per hour of any slot.',
    'peak_at', 'The first slot that reached it.',
    'peak_quality', 'The quality of that slot.',
    'to_kwh', 'What turns the energies into kWh, and the demand into kW.',
    'pending', 'True if the day has changes that no worker has processed.')
FROM (VALUES ('daily_quality', 'Energy and completeness of each local day in service, or with data.'),
             ('_days', 'Internal: all daily figures, stored or live.')) v (relation, description);
