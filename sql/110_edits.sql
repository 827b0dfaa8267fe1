-- Overrides and acceptances. Each slot that a person edits is on record with who, when and why.
-- The slots of one call share a run, and are undone together.

CREATE OR REPLACE FUNCTION loadrepair._require_why(why text) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF coalesce(btrim(why), '') = '' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'a reason is required for the audit trail';
    END IF;
END $$;

-- Keeps workers and other editors off one meter until the commit. The new token voids whatever a
-- worker is computing from the earlier state.
CREATE OR REPLACE FUNCTION loadrepair._lock_meter(meter text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(loadrepair._lock_key('periods'));
    INSERT INTO loadrepair.meter_state AS s (meter_id) VALUES (meter)
    ON CONFLICT (meter_id) DO UPDATE
    SET token = s.token + 1, leased_by = NULL, busy_until = DEFAULT, attempts = 0;
END $$;

-- The slots from `since` up to `until`, which is exclusive. `since` must be the start of one.
CREATE OR REPLACE FUNCTION loadrepair._slots_to_edit(meter text, since timestamptz, until timestamptz)
RETURNS timestamptz[] LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    m loadrepair.meters := loadrepair._known_meter(meter);
BEGIN
    IF (CASE WHEN loadrepair._plausible(since) THEN since = loadrepair._slot_at(m, since) END)
        IS NOT TRUE
    THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('%s is not the start of a slot of meter %L', since, meter),
            HINT = format('Its step is %s.', loadrepair._step_at(m, since));
    ELSIF (until > since AND until <= since + interval '400 days') IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'a range must end after it starts, and span at most 400 days';
    END IF;
    RETURN ARRAY(
        SELECT ts FROM loadrepair.meter_steps, generate_series(
            greatest(since, valid_from), least(until, valid_until) - interval '1 microsecond',
            step) ts
        WHERE meter_id = meter ORDER BY ts);
END $$;

-- Locks the meter, moves the verdicts of the slots to the history, and returns the run.
CREATE OR REPLACE FUNCTION loadrepair._clear_slots(meter text, slots timestamptz[], why text)
RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    low timestamptz := slots[1];
    high timestamptz := slots[cardinality(slots)];
    closed timestamptz;
    run bigint;
BEGIN
    PERFORM loadrepair._require_why(why);
    PERFORM loadrepair._lock_meter(meter);
    closed := (SELECT min(ts) FROM unnest(slots) ts WHERE loadrepair._is_closed(meter, ts));
    IF closed IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s lies in a closed period', closed),
            HINT = 'Call loadrepair.reopen_period first.';
    END IF;
    run := loadrepair._start_run('edit', 1, cardinality(slots));
    -- Estimates that share a register read with these slots have to follow.
    INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority)
    VALUES (meter, low, high, 'edit', loadrepair._priority('fresh'));
    DELETE FROM loadrepair.repairs
    WHERE meter_id = meter AND ts BETWEEN low AND high AND ts = ANY (slots);
    RETURN run;
END $$;

-- Writes one edit for each of the slots, which are in order, and returns the first edit_id.
CREATE OR REPLACE FUNCTION loadrepair._edit_slots(
    meter text, slots timestamptz[], action text, new_values float8[], why text)
RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shown float8[] := loadrepair._shown_values(meter, slots);
    run bigint := loadrepair._clear_slots(meter, slots, why);
BEGIN
    INSERT INTO loadrepair.repairs
        (meter_id, ts, value, raw_value, lower, upper, quality, reason, method, run_id, repaired_at)
    SELECT meter, ts, value, loadrepair._raw_value(meter, ts), value, value,
           CASE action WHEN 'override' THEN 'edited' ELSE 'measured' END,
           CASE action WHEN 'override' THEN 'override' ELSE 'accepted' END,
           'edit', run, clock_timestamp()
    FROM unnest(slots, new_values) edited (ts, value);
    INSERT INTO loadrepair.edits (meter_id, ts, action, old_value, value, why, edited_by, run_id)
    SELECT meter, ts, action, old_value, value, why, loadrepair._actor(), run
    FROM unnest(slots, shown, new_values) edited (ts, old_value, value);
    RETURN (SELECT min(edit_id) FROM loadrepair.edits WHERE run_id = run);
END $$;

-- What readings_clean shows for each of the slots, with null where it has no row.
CREATE OR REPLACE FUNCTION loadrepair._shown_values(meter text, slots timestamptz[]) RETURNS float8[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT max(value) FROM (
            SELECT ts, value, false AS is_wanted FROM loadrepair.readings_clean
            WHERE meter_id = meter AND ts BETWEEN slots[1] AND slots[cardinality(slots)]
            UNION ALL SELECT unnest(slots), NULL, true) mixed
        GROUP BY ts HAVING bool_or(is_wanted) ORDER BY ts);
END $$;

CREATE OR REPLACE FUNCTION loadrepair.override(
    meter_id text, starts_at timestamptz, ends_at timestamptz, value float8, why text)
RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    slots timestamptz[] := loadrepair._slots_to_edit(meter_id, starts_at, ends_at);
BEGIN
    IF loadrepair._finite(value) IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the value must be a finite number';
    END IF;
    RETURN loadrepair._edit_slots(
        meter_id, slots, 'override', array_fill(value, ARRAY[cardinality(slots)]), why);
END $$;
COMMENT ON FUNCTION loadrepair.override(text, timestamptz, timestamptz, float8, text) IS
    'Set each slot of a range to one value, until that is undone. Returns the first edit_id.';

CREATE OR REPLACE FUNCTION loadrepair.override(
    meter_id text, ts timestamptz, value float8, why text)
RETURNS bigint LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN loadrepair.override(meter_id, ts, ts + interval '1 microsecond', value, why);
COMMENT ON FUNCTION loadrepair.override(text, timestamptz, float8, text) IS
    'Set a slot''s value. It stands until it is undone. Returns the edit_id.';

-- Each slot gets a share of the energy in proportion to what it shows now. Where a slot shows
-- nothing or less than zero, or all show zero, the shares follow the slots' lengths.
CREATE OR REPLACE FUNCTION loadrepair.override_total(
    meter_id text, starts_at timestamptz, ends_at timestamptz, energy float8, why text)
RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    m loadrepair.meters := loadrepair._known_meter(meter_id);
    slots timestamptz[] := loadrepair._slots_to_edit(meter_id, starts_at, ends_at);
    shown float8[] := loadrepair._shown_values(meter_id, slots);
    has_shape boolean := (0 <= ALL (shown) AND 0 < ANY (shown)) IS TRUE;
BEGIN
    IF loadrepair._finite(energy) IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the energy must be a finite number';
    END IF;
    RETURN loadrepair._edit_slots(meter_id, slots, 'override', ARRAY(
        SELECT energy * weight / sum(weight) OVER () / factor
        FROM unnest(slots, shown) s (ts, value), loadrepair._step_at(m, ts) step,
             loadrepair._energy_factor(m.unit, step) factor,
             LATERAL (SELECT CASE WHEN has_shape THEN value * factor
                                  ELSE date_part('epoch', step) END AS weight) w
        ORDER BY ts), why);
END $$;
COMMENT ON FUNCTION loadrepair.override_total IS
    'Scale a range to a total energy, in the meter''s unit of energy. Returns the first edit_id.';

CREATE OR REPLACE FUNCTION loadrepair.accept(
    meter_id text, starts_at timestamptz, ends_at timestamptz, why text)
RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    slots timestamptz[];
    readings float8[];
BEGIN
    SELECT array_agg(ts ORDER BY ts), array_agg(loadrepair._multiplied(meter_id, ts, raw) ORDER BY ts)
    INTO slots, readings
    FROM unnest(loadrepair._slots_to_edit(meter_id, starts_at, ends_at)) ts,
         loadrepair._raw_value(meter_id, ts) raw
    WHERE raw IS NOT NULL;
    IF slots IS NULL THEN
        RAISE no_data_found USING
            MESSAGE = format('meter %L has no reading at %s to accept', meter_id, starts_at),
            HINT = 'loadrepair.override sets a value.';
    END IF;
    RETURN loadrepair._edit_slots(meter_id, slots, 'accept', readings, why);
END $$;
COMMENT ON FUNCTION loadrepair.accept(text, timestamptz, timestamptz, text) IS
    'Declare all readings of a range valid, until that is undone. Returns the first edit_id.';

CREATE OR REPLACE FUNCTION loadrepair.accept(meter_id text, ts timestamptz, why text)
RETURNS bigint LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN loadrepair.accept(meter_id, ts, ts + interval '1 microsecond', why);
COMMENT ON FUNCTION loadrepair.accept(text, timestamptz, text) IS
    'Declare a flagged reading valid. It stands until undone or corrected. Returns the edit_id.';

CREATE OR REPLACE FUNCTION loadrepair.undo_edit(edit_id bigint, why text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    meter text;
    run bigint;
    slots timestamptz[];
BEGIN
    WITH undone AS (
        UPDATE loadrepair.edits x
        SET undone_by = loadrepair._actor(), undone_at = clock_timestamp(),
            undone_why = undo_edit.why
        WHERE x.undone_at IS NULL
          AND x.run_id = (SELECT e.run_id FROM loadrepair.edits e WHERE e.edit_id = undo_edit.edit_id)
        RETURNING x.*)
    SELECT min(meter_id), min(run_id), array_agg(ts ORDER BY ts) INTO meter, run, slots FROM undone;
    IF run IS NULL THEN
        RAISE no_data_found USING MESSAGE = format('there is no standing edit %s', edit_id),
            HINT = 'loadrepair.edits lists them.';
    END IF;
    PERFORM loadrepair._clear_slots(meter, slots, why);
    IF EXISTS (SELECT FROM loadrepair.edits x WHERE x.meter_id = meter AND x.ts = ANY (slots)
                 AND x.run_id > run AND x.undone_at IS NULL) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('a later edit covers edit %s', edit_id), HINT = 'Undo that one first.';
    END IF;
    -- What the edit displaced comes back at once, so that no slot is ever without a row.
    INSERT INTO loadrepair.repairs
    SELECT h.meter_id, h.ts, h.value, h.raw_value, h.lower, h.upper, h.quality, h.reason, h.method,
           h.model_id, h.run_id, h.repaired_at
    FROM loadrepair.repair_history h
    WHERE h.meter_id = meter AND h.ts = ANY (slots) AND h.superseded_by = run;
    -- It may date from before a change that the workers have since applied to the other slots.
    PERFORM loadrepair._queue_range(
        meter, slots[1], slots[cardinality(slots)] + interval '1 second', 'multiplier')
    WHERE EXISTS (
        SELECT FROM loadrepair.policy_changes
        WHERE meter_id = meter AND changed_at > (SELECT started_at FROM loadrepair.runs WHERE run_id = run)
          AND (relation IN ('multipliers', 'step_changes')
               OR new_values ?| '{step,unit,min_value,max_value,kind}'));
END $$;
COMMENT ON FUNCTION loadrepair.undo_edit IS
    'Take back an override or an acceptance, with all the slots that the same call edited.';

DROP FUNCTION IF EXISTS loadrepair._edit, loadrepair._begin_edit;

CALL loadrepair._allow('{editor}',
    'EXECUTE ON FUNCTION override(text, timestamptz, float8, text),
                         override(text, timestamptz, timestamptz, float8, text), override_total,
                         accept(text, timestamptz, text),
                         accept(text, timestamptz, timestamptz, text), undo_edit');
