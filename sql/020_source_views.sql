-- A source is a table of readings: `readings`, `register_reads`, or an attached one. Each gets a
-- view in one common shape, and everything else reads their union.

-- The SQL expressions that turn a row `t` of a source into that shape.
CREATE OR REPLACE FUNCTION loadrepair._source_shape(
    s loadrepair.sources,
    OUT key_column text, OUT key_type text, OUT stamp_type regtype,
    OUT meter_id text, OUT ts text, OUT value text, OUT estimated text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stamp text := format('t.%I', s.time_column);
BEGIN
    SELECT CASE WHEN atttypid = 'uuid'::regtype THEN 'uuid'
                WHEN atttypid = ANY ('{int2,int4,int8}'::regtype[]) THEN 'bigint'
                ELSE 'text' END
    INTO key_type FROM pg_attribute WHERE attrelid = s.relation AND attname = s.meter_column;
    SELECT atttypid INTO stamp_type
    FROM pg_attribute WHERE attrelid = s.relation AND attname = s.time_column;

    key_column := CASE key_type WHEN 'bigint' THEN 'integer' ELSE key_type END || '_key';
    meter_id := format('t.%I::text', s.meter_column);
    IF s.prefix <> '' THEN
        meter_id := format('(%L || %s)', s.prefix, meter_id);
    END IF;
    ts := CASE WHEN s.stamp_timezone IS NULL THEN stamp
               ELSE format('(%s AT TIME ZONE %L)', stamp, s.stamp_timezone) END;
    IF s.stamps = 'end' THEN
        -- Subtracting in UTC keeps the expression immutable, so that an index can hold it.
        ts := format('((%s AT TIME ZONE ''UTC'' - interval ''%s seconds'') AT TIME ZONE ''UTC'')',
                     ts, date_part('epoch', s.step));
    END IF;
    value := format('t.%I::float8', s.value_column);
    estimated := CASE WHEN s.estimated_column IS NULL THEN 'false'
                      WHEN s.built_in THEN format('t.%I', s.estimated_column)
                      ELSE format('t.%I IS TRUE', s.estimated_column) END;
END $$;

-- False if the table has been dropped, or one of the columns has been renamed.
CREATE OR REPLACE FUNCTION loadrepair._has_columns(s loadrepair.sources) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = s.relation)
        @> array_remove(ARRAY[s.meter_column, s.time_column, s.value_column, s.estimated_column], NULL);
END $$;

CREATE OR REPLACE FUNCTION loadrepair._create_source_view(s loadrepair.sources) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shape record := loadrepair._source_shape(s);
    view_name text := '_source_' || s.source_id;
BEGIN
    -- Casting the table's key to text would lose its index; looking the key up keeps it.
    EXECUTE format(
        'CREATE OR REPLACE VIEW loadrepair.%I AS
         SELECT %s AS meter_id, %s AS ts, %s AS value, %s AS estimated, t.%I AS stamp
         FROM %s t %s',
        view_name, CASE WHEN s.built_in THEN 't.meter_id' ELSE 'k.meter_id' END,
        shape.ts, shape.value, shape.estimated, s.time_column, s.relation,
        CASE WHEN NOT s.built_in THEN format(
            'JOIN loadrepair.source_meters k ON k.source_id = %s AND t.%I = k.%I%s
             WHERE t.%I IS NOT NULL',
            s.source_id, s.meter_column, shape.key_column,
            (SELECT '::bpchar' FROM pg_attribute WHERE attrelid = s.relation
               AND attname = s.meter_column AND atttypid = 'bpchar'::regtype),
            s.time_column) END);
    PERFORM loadrepair._describe(view_name, format('Internal: %s in the common shape.', s.relation),
        'stamp', 'The time column as the table holds it.');
END $$;

-- Where `ts` is computed from the table's time column, these bounds on that column use its index.
CREATE OR REPLACE FUNCTION loadrepair._stamp_bounds(s loadrepair.sources, low text, high text)
RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE
    WHEN s.stamp_timezone IS NOT NULL THEN format(
        'AND stamp BETWEEN (%s AT TIME ZONE ''UTC'') - interval ''26 hours''
                       AND (%s AT TIME ZONE ''UTC'') + interval ''26 hours''', low, high)
    WHEN s.stamps = 'end' THEN format(
        'AND stamp BETWEEN %s AND %s + interval ''1 hour''', low, high)
    ELSE '' END;

-- The query for the rows of the meters $1 from $2 through $3. $4 and $5 are bounds that hold for
-- the caller's whole query, which let TimescaleDB leave out the other chunks as it plans.
CREATE OR REPLACE FUNCTION loadrepair._sql_of_many(s loadrepair.sources, branch text)
RETURNS text LANGUAGE sql IMMUTABLE
RETURN format(
    CASE WHEN s.built_in THEN '%s WHERE meter_id = ANY ($1) AND %s'
         -- One meter at a time, since a join on the key might read the whole table.
         ELSE 'SELECT r.* FROM (SELECT DISTINCT unnest($1)) wanted (meter),
               LATERAL (%s WHERE meter_id = meter AND %s OFFSET 0) r' END,
    branch, 'ts BETWEEN $2 AND $3 AND ts >= $4 AND ts < $5 ' || loadrepair._stamp_bounds(s, '$2', '$3'));

-- A source's rows with its own time column, in the one of two columns that has its type.
CREATE OR REPLACE FUNCTION loadrepair._sql_with_stamps(s loadrepair.sources)
RETURNS text LANGUAGE sql IMMUTABLE
RETURN format(
    'SELECT meter_id, ts, value, estimated, %L::text AS stamps, %s::timestamptz AS end_stamp,
            %s::timestamp AS local_stamp FROM loadrepair._source_%s',
    CASE WHEN s.stamp_timezone IS NOT NULL THEN 'local' ELSE s.stamps END,
    CASE WHEN s.stamp_timezone IS NULL AND s.stamps = 'end' THEN 'stamp' ELSE 'NULL' END,
    CASE WHEN s.stamp_timezone IS NOT NULL THEN 'stamp' ELSE 'NULL' END, s.source_id);

-- Builds the unions of all readable sources: as functions of meters and a range, which workers
-- call, and as views. Replacing the views has to wait for their readers, so it can be left out.
DROP FUNCTION IF EXISTS loadrepair._unite_sources();
CREATE OR REPLACE FUNCTION loadrepair._unite_sources(with_views boolean DEFAULT true) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kind record;
BEGIN
    FOR kind IN
        SELECT CASE WHEN s.cumulative THEN 'register_reads' ELSE 'readings' END AS name,
               string_agg(branch, ' UNION ALL ' ORDER BY source_id) AS whole,
               string_agg(branch || ' WHERE meter_id = $1 AND ts BETWEEN $2 AND $3 '
                          || loadrepair._stamp_bounds(s, '$2', '$3'),
                          ' UNION ALL ' ORDER BY source_id) AS bounded,
               string_agg(loadrepair._sql_with_stamps(s), ' UNION ALL ' ORDER BY source_id) AS stamped,
               string_agg(loadrepair._sql_of_many(s, branch), ' UNION ALL ' ORDER BY source_id) AS many
        FROM loadrepair.sources s,
             format('SELECT meter_id, ts, value, estimated FROM loadrepair._source_%s',
                    source_id) branch
        WHERE to_regclass('loadrepair._source_' || source_id) IS NOT NULL AND error IS NULL
        GROUP BY s.cumulative
    LOOP
        IF with_views THEN
            EXECUTE format('CREATE OR REPLACE VIEW loadrepair.raw_%s AS %s', kind.name, kind.whole);
        END IF;
        IF with_views AND kind.name = 'readings' THEN
            EXECUTE 'CREATE OR REPLACE VIEW loadrepair._stamped_readings AS ' || kind.stamped;
        END IF;
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION loadrepair._%s_between(
                 meter text, low timestamptz, high timestamptz)
             RETURNS TABLE (meter_id text, ts timestamptz, value float8, estimated boolean)
             LANGUAGE sql STABLE PARALLEL SAFE BEGIN ATOMIC %s; END', kind.name, kind.bounded);
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION loadrepair._%s_of(
                 meters text[], low timestamptz, high timestamptz, earliest timestamptz,
                 latest timestamptz)
             RETURNS TABLE (meter_id text, ts timestamptz, value float8, estimated boolean)
             LANGUAGE sql STABLE PARALLEL SAFE BEGIN ATOMIC %s; END', kind.name, kind.many);
    END LOOP;
END $$;

-- The stored reading of one slot: the one with that stamp, or else the nearest within the jitter.
-- It is not inlined on purpose, since in a view's plan it would bring in every chunk of `readings`.
CREATE OR REPLACE FUNCTION loadrepair._raw_value(meter_id text, ts timestamptz) RETURNS float8
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER COST 1
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT max(loadrepair._finite(r.value))
            FROM loadrepair._readings_between(
                meter_id, ts - loadrepair._jitter(), ts + loadrepair._jitter()) r
            WHERE r.ts > _raw_value.ts - loadrepair._jitter()
              AND r.ts < _raw_value.ts + loadrepair._jitter()
            GROUP BY r.ts
            ORDER BY abs(date_part('epoch', r.ts - _raw_value.ts)), r.ts LIMIT 1);
END $$;

SELECT loadrepair._create_source_view(s) FROM loadrepair.sources s
WHERE built_in OR stamps = 'end' AND loadrepair._has_columns(s)
                  AND to_regclass('loadrepair._source_' || source_id) IS NOT NULL;
SELECT loadrepair._unite_sources();
CALL loadrepair._allow('{worker}', 'EXECUTE ON FUNCTION _readings_of, _register_reads_of');
