-- Where each meter has verdicts, as one short row, so that readings_clean need not join them.
-- PostgreSQL does not carry a query's range of `ts` across a join, and would read them all.
--
-- Two rules hold. Every verdict lies in a span: a trigger sees to that. And every reading in a span
-- has a verdict, unless the change log covers it: workers see to that as they roll up.

-- A stamp lies in a span if an odd number of edges come before it or equal it.
CREATE OR REPLACE FUNCTION loadrepair._in_spans(ts timestamptz, edges timestamptz[]) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN width_bucket(ts, edges) & 1 = 1;

CREATE OR REPLACE FUNCTION loadrepair._edges_of(spans tstzmultirange) RETURNS timestamptz[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(SELECT unnest(ARRAY[lower(span), upper(span)]) FROM unnest(spans) span);

CREATE OR REPLACE FUNCTION loadrepair._spans_of(edges timestamptz[]) RETURNS tstzmultirange
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (SELECT coalesce(range_agg(tstzrange(edges[i], edges[i + 1])), '{}')
        FROM generate_series(1, cardinality(edges), 2) i);

-- The statement that adds the verdicts of a relation to the spans. It joins those of adjacent slots.
CREATE OR REPLACE FUNCTION loadrepair._sql_to_span(verdicts text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format($$
    INSERT INTO loadrepair.verdict_spans AS s
    SELECT meter_id, loadrepair._edges_of(range_agg(tstzrange(ts, CASE
               WHEN next_ts <= ts + loadrepair._step_at(m, ts) THEN next_ts
               ELSE ts + interval '1 microsecond' END)))
    FROM (SELECT meter_id, ts, lead(ts) OVER (PARTITION BY meter_id COLLATE "C" ORDER BY ts) AS next_ts
          FROM %s) v LEFT JOIN loadrepair.meters m USING (meter_id)
    GROUP BY meter_id
    ON CONFLICT (meter_id) DO UPDATE SET edges = loadrepair._edges_of(
        loadrepair._spans_of(s.edges) + loadrepair._spans_of(excluded.edges))$$, verdicts);

DO $outer$ BEGIN
    EXECUTE format($$
        CREATE OR REPLACE FUNCTION loadrepair._span_new_verdicts() RETURNS trigger
        LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS %L$$,
        format('BEGIN IF TG_OP = ''INSERT'' THEN %s; ELSE %s; END IF; RETURN NULL; END',
               loadrepair._sql_to_span('new_rows'), loadrepair._sql_to_span('(SELECT NEW.*) moved')));
END $outer$;
CREATE OR REPLACE TRIGGER span_new_verdicts AFTER INSERT ON loadrepair.repairs
REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT
EXECUTE FUNCTION loadrepair._span_new_verdicts();
CREATE OR REPLACE TRIGGER span_moved_verdict AFTER UPDATE OF meter_id, ts ON loadrepair.repairs
FOR EACH ROW EXECUTE FUNCTION loadrepair._span_new_verdicts();

-- An upgrade holds up the writers of readings, so it must not read all verdicts. It gives each meter
-- one endless span, in which every reading is looked up. `init` replaces those after its commit.
INSERT INTO loadrepair.verdict_spans
SELECT meter_id, '{-infinity,infinity}'
FROM (SELECT meter_id FROM loadrepair.meters UNION SELECT meter_id FROM loadrepair.meter_state) known
WHERE (SELECT rollup_version < 2 FROM loadrepair.settings)
  AND (SELECT true FROM loadrepair.repairs WHERE meter_id = known.meter_id LIMIT 1)
ON CONFLICT DO NOTHING;

CREATE OR REPLACE FUNCTION loadrepair._replace_endless_spans(meters text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    WITH gone AS (DELETE FROM loadrepair.verdict_spans
                  WHERE meter_id = ANY (meters) AND edges[1] = '-infinity' RETURNING meter_id)
    SELECT array_agg(meter_id) INTO meters FROM gone;
    IF meters IS NOT NULL THEN
        EXECUTE loadrepair._sql_to_span('loadrepair.repairs WHERE meter_id = ANY ($1)') USING meters;
    END IF;
END $$;

-- Works the spans out again in the given times, one for each meter. The caller holds the meters.
CREATE OR REPLACE FUNCTION loadrepair._store_spans(meters text[], times tstzmultirange[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- Bounds that hold for every row let TimescaleDB leave out the other chunks.
    earliest timestamptz := (SELECT min(lower(t)) FROM unnest(times) t);
    latest timestamptz := (SELECT max(upper(t)) FROM unnest(times) t);
BEGIN
    INSERT INTO loadrepair.verdict_spans AS s
    SELECT meter_id, loadrepair._edges_of(loadrepair._spans_of(edges) - due + coalesce(spans, '{}'))
    FROM (SELECT w.*, (SELECT edges FROM loadrepair.verdict_spans WHERE meter_id = w.meter_id),
                 (SELECT m FROM loadrepair.meters m WHERE meter_id = w.meter_id),
                 ARRAY(SELECT ts FROM loadrepair.repairs
                       WHERE meter_id = w.meter_id AND ts >= lower(due) AND ts < upper(due)
                         AND ts >= earliest AND ts < latest AND due @> ts ORDER BY ts) AS verdicts
          FROM unnest(meters, times) w (meter_id, due) OFFSET 0) w,
    -- A verdict's span lasts one step, which is at most an hour, or up to the next stamp.
    LATERAL (
        SELECT range_agg(tstzrange(ts, least(next_ts, ts + loadrepair._step_at(m, ts)))) AS spans
        FROM unnest((SELECT range_agg(tstzrange(ts, ts + interval '1 hour')) FROM unnest(verdicts) ts)
                    * due) near,
        LATERAL (SELECT ts, lead(ts, 1, upper(near)) OVER (ORDER BY ts) AS next_ts
                 FROM (SELECT ts FROM loadrepair._readings_between(meter_id, lower(near), upper(near))
                       WHERE ts >= earliest AND ts < latest
                       UNION ALL
                       SELECT unnest(verdicts[width_bucket(lower(near), verdicts)
                                              :width_bucket(upper(near), verdicts)])) stamps
                 WHERE ts < upper(near) AND ts >= lower(near)) r
        WHERE verdicts[width_bucket(ts, verdicts)] = ts) found
    WHERE spans IS NOT NULL OR loadrepair._in_spans(lower(due), edges)
       OR width_bucket(lower(due), edges) < width_bucket(upper(due), edges)
    ON CONFLICT (meter_id) DO UPDATE SET edges = excluded.edges WHERE s.edges <> excluded.edges;
END $$;

-- The stamps that break either rule, as after a change that fired no trigger.
CREATE OR REPLACE FUNCTION loadrepair._misplaced(meter text) RETURNS SETOF timestamptz
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    edges timestamptz[] := (SELECT s.edges FROM loadrepair.verdict_spans s WHERE meter_id = meter)
                           || '{}'::timestamptz[];
BEGIN
    RETURN QUERY
    SELECT ts FROM loadrepair.repairs WHERE meter_id = meter AND NOT loadrepair._in_spans(ts, edges)
    UNION ALL
    (SELECT ts FROM loadrepair.raw_readings
     WHERE edges <> '{}' AND meter_id = meter AND loadrepair._in_spans(ts, edges)
     EXCEPT SELECT ts FROM loadrepair.repairs WHERE meter_id = meter);
END $$;

SELECT loadrepair._describe('verdict_spans', 'Internal: the times at which each meter has verdicts.',
    'edges', 'The start and the end (exclusive) of each span, in order.');
