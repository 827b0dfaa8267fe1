"""Reading meters' settings, and reading and saving the state that processing keeps of them."""

import json
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from psycopg.rows import class_row
from psycopg.types.json import Jsonb

from loadrepair.detect import Policy
from loadrepair.grid import StepChange, Steps
from loadrepair.storage.connection import Connection
from loadrepair.vee.meter import Kind, Meter
from loadrepair.weather import Station


@dataclass
class StoredMeter:
    """A row of `meters` with its `meter_state`. Times are epoch seconds."""

    meter_id: str
    step: int
    timezone: str
    unit: str
    grid_offset: int
    country: str | None
    method: str
    model_id: int | None
    detection: dict[str, Any]
    max_gap: int
    grace: int
    context: int
    forecast_method: str
    forecast_days: int
    forecast_context: int | None
    first_ts: int | None
    last_ts: int | None
    first_register_ts: int | None
    last_register_ts: int | None
    silent_until: int | None
    issued_at: int | None
    habits: dict[str, Any] | None  # The baseline, under the name of its column.
    habits_until: int | None
    peers: list[str] | None
    in_service_from: int | None
    in_service_until: int | None
    min_value: float | None
    max_value: float | None
    kind: Kind | None
    station_id: str | None
    export_of: str | None
    step_changes: list[list[Any]] | None
    multipliers: list[list[Any]] | None
    forecast_quantiles: list[float] | None
    # The end of the readings behind the latest issue, and the end of the furthest forecast.
    forecast_from: int | None
    forecast_until: int | None
    # It is not loaded with the rest, but fetched for the time that a job works on.
    weather: Station | None = None

    @property
    def steps(self) -> Steps:
        changes = tuple(StepChange(*change) for change in self.step_changes or ())
        return Steps(self.step, self.grid_offset, changes)

    def is_silent(self, last_slot: int, now: int) -> bool:
        """Whether estimates are due after that slot, up to now.

        They are due once the grace period has passed and until `max_gap` has, unless that slot
        lies outside the service dates or ends them.
        """
        ends = last_slot + self.step
        if not self.grace < now - ends <= self.max_gap:
            return False
        return bool(self.grid_only().in_service(np.array([last_slot, ends])).all())

    def grid_only(self) -> Meter:
        """The meter with the default method and detection, which cannot fail to be valid."""
        return self._meter()

    def policy(self, method: str | None = None) -> Meter:
        """The meter with all its settings. Raises InputError where `detection` is not valid."""
        return self._meter(
            method=method or self.method,
            detection=_policy(json.dumps(self.detection)),
            max_gap=self.max_gap,
            grace=self.grace,
        )

    def _meter(self, **settings: Any) -> Meter:
        return Meter(
            self.meter_id,
            self.step,
            self.timezone,
            self.unit,
            self.grid_offset,
            self.country,
            min_value=self.min_value,
            max_value=self.max_value,
            kind=self.kind,
            in_service_from=self.in_service_from,
            in_service_until=self.in_service_until,
            station_id=self.station_id,
            export_of=self.export_of,
            step_changes=self.steps.changes,
            multipliers=tuple((since, float(factor)) for since, factor in self.multipliers or ()),
            weather=self.weather,
            **settings,
        )


@lru_cache(maxsize=256)
def _policy(settings: str) -> Policy:
    return Policy.from_json(json.loads(settings))


_DURATIONS = ("step", "grid_offset", "max_gap", "grace", "context", "forecast_context")
_MOMENTS = (
    "first_ts",
    "last_ts",
    "first_register_ts",
    "last_register_ts",
    "silent_until",
    "habits_until",
    "issued_at",
)
_READ_ONLY_MOMENTS = ("in_service_from", "in_service_until", "forecast_from", "forecast_until")

_IN_SECONDS = [
    f"date_part('epoch', {name})::bigint AS {name}"
    for name in (*_DURATIONS, *_MOMENTS, *_READ_ONLY_MOMENTS)
]

# A baseline that was learnt before the step changed does not fit the new slots.
_LOAD = f"""
    SELECT meter_id, timezone, coalesce(unit, '') AS unit, country, method, model_id, detection,
           forecast_method, forecast_days, peers, min_value, max_value, kind, station_id, export_of,
           forecast_quantiles,
           CASE WHEN %(habits)s AND (habits_until < step_since) IS NOT TRUE THEN habits END
               AS habits,
           {", ".join(_IN_SECONDS)},
           CASE WHEN step_since IS NOT NULL THEN (
               SELECT json_agg(json_build_array(
                          loadrepair._epoch(since), date_part('epoch', old_step)::integer,
                          date_part('epoch', old_grid_offset)::integer, announced) ORDER BY since)
               FROM loadrepair.step_changes c WHERE c.meter_id = m.meter_id) END AS step_changes,
           (SELECT json_agg(json_build_array(ceil(date_part('epoch', valid_from))::bigint,
                                             multiplier) ORDER BY valid_from)
            FROM loadrepair.multipliers x
            WHERE x.meter_id = m.meter_id AND superseded_at IS NULL) AS multipliers
    FROM loadrepair.meters m
    LEFT JOIN (SELECT * FROM loadrepair.meter_state WHERE meter_id = ANY (%(meters)s)) s
        USING (meter_id)
    WHERE meter_id = ANY (%(meters)s)
"""

_SAVE = f"""
    UPDATE loadrepair.meter_state s
    SET habits = CASE WHEN n.keeps_baseline THEN s.habits ELSE n.habits END, peers = n.peers,
        {", ".join(f"{name} = to_timestamp(n.{name})" for name in _MOMENTS)}
    FROM jsonb_to_recordset(%s) AS n (meter_id text, keeps_baseline boolean, habits jsonb,
                                      peers text[],
                                      {", ".join(f"{name} bigint" for name in _MOMENTS)})
    WHERE s.meter_id = ANY (%s) AND s.meter_id = n.meter_id
"""


def load_meters(
    connection: Connection, meter_ids: Sequence[str], with_baseline: bool = True
) -> dict[str, StoredMeter]:
    """Load the meters that exist. Leaving out the baseline saves most of the cost."""
    with connection.cursor(row_factory=class_row(StoredMeter)) as cursor:
        return {
            row.meter_id: row
            for row in cursor.execute(_LOAD, {"meters": list(meter_ids), "habits": with_baseline})
        }


def neighbours(connection: Connection, meter: StoredMeter, count: int) -> list[str]:
    """The meters of the same step whose ids come just before and after this one's."""
    side = """(SELECT meter_id FROM loadrepair.meters
               WHERE step = make_interval(secs => %(step)s) AND meter_id {} %(meter)s
               ORDER BY meter_id {} LIMIT %(half)s)"""
    query = f"{side.format('<', 'DESC')} UNION ALL {side.format('>', 'ASC')}"
    parameters = {"step": meter.step, "meter": meter.meter_id, "half": count // 2}
    return [meter_id for (meter_id,) in connection.execute(query.encode(), parameters)]


def save_state(
    connection: Connection, meters: Sequence[StoredMeter], passed: Container[str]
) -> None:
    """Call this only in the transaction that has fenced the meters' leases.

    The meters that `passed` the screen keep their baselines, which are most of the state.
    """
    names = ("meter_id", "peers", *_MOMENTS)
    rows = [
        {name: getattr(meter, name) for name in names}
        | ({"keeps_baseline": True} if meter.meter_id in passed else {"habits": meter.habits})
        for meter in meters
    ]
    connection.execute(_SAVE, [Jsonb(rows), [meter.meter_id for meter in meters]])
