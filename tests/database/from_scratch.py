"""The daily views computed in plain Python from all stored rows, as the rollups' reference."""

import math
from collections import defaultdict
from datetime import UTC, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from tests.helpers import clean, one, rows

HOUR, JITTER = timedelta(hours=1), timedelta(seconds=30)


class Scratch:
    def __init__(self, db, meter_id):
        self.db, self.meter_id = db, meter_id
        zone, self.unit = one(
            db, "SELECT timezone, unit FROM loadrepair.meters WHERE meter_id = %s", meter_id
        )
        self.zone = ZoneInfo(zone)
        self.steps = self._select(
            "extract(epoch FROM valid_until)::float8, step, grid_offset", "meter_steps", "1"
        )
        self.clean = [row for row in clean(db, meter_id) if self.slot(row.ts) == row.ts]

    def _select(self, columns, relation, order):
        query = f"SELECT {columns} FROM loadrepair.{relation} WHERE meter_id = %s ORDER BY {order}"
        return self.db.execute(query, [self.meter_id]).fetchall()

    def grid(self, ts):
        return next(grid for until, *grid in self.steps if until is None or ts.timestamp() < until)

    def step(self, ts):
        return self.grid(ts)[0]

    def slot(self, ts):
        step, offset = self.grid(ts)
        return ts - timedelta(seconds=(ts - offset).timestamp() % step.total_seconds())

    def day(self, ts):
        return ts.astimezone(self.zone).date()

    def shown(self):
        """The stamp and run of each row of readings_clean: verdicts, and the other readings."""
        query = "SELECT ts, run_id, quality FROM loadrepair._standing_verdicts WHERE meter_id = %s"
        verdicts = {ts: rest for ts, *rest in self.db.execute(query, [self.meter_id])}
        found = [(ts, None) for (ts,) in self._select("ts", "readings", "1") if ts not in verdicts]
        found += [(ts, run) for ts, (run, quality) in verdicts.items() if quality != "off_grid"]
        return sorted(found, key=lambda row: row[0])

    def fetched(self, first, last):
        """The stamps in microseconds, and the values as text, that a worker should be given."""
        return [
            (round(ts.timestamp() * 1e6), str(math.nan if value is None else value))
            for ts, value in self._select("ts, value", "readings", "1")
            if first <= ts.timestamp() < last + 1
        ]

    def days(self):
        """Each day with a value: energy, its estimated part, counts, the peak and its time."""
        by_day = defaultdict(list)
        for row in self.clean:
            if row.value is not None:
                hours = self.step(row.ts) / HOUR
                energy = row.value * hours if self.unit == "kW" else row.value
                by_day[self.day(row.ts)].append((row.quality, energy, energy / hours, row.ts))
        found = []
        for day, slots in sorted(by_day.items()):
            qualities = [slot[0] for slot in slots]
            suspect, edited = qualities.count("suspect"), qualities.count("edited")
            peak = max(slots, key=lambda slot: slot[2])
            found.append(
                (
                    day,
                    sum(slot[1] for slot in slots),
                    sum(slot[1] for slot in slots if slot[0] in ("estimated", "edited")),
                    qualities.count("measured") + suspect,
                    qualities.count("estimated") + edited,
                    suspect,
                    edited,
                    *peak[2:],
                )
            )
        return found

    def gaps(self):
        """The start, end and reason of each gap. A silence has no end."""
        placed, found = {}, []
        raw = [
            (self.slot(ts + JITTER), ts, v) for ts, v in self._select("ts, value", "readings", "1")
        ]
        for slot, ts, value in sorted(raw, key=lambda row: (abs(row[1] - row[0]), row[1])):
            if abs(ts - slot) < JITTER and slot not in placed:
                placed[slot] = value
            else:
                found.append((ts, ts + timedelta(microseconds=1), "off_grid"))
        if not placed:
            return sorted(found)
        first, end = min(placed), max(placed) + self.step(max(placed))
        runs = []
        for slot, value in sorted(placed.items()):
            if value is not None and math.isfinite(value):
                if not runs or runs[-1][1:3] != [slot, value]:
                    runs.append([slot, slot, value, 0])
                runs[-1][1], runs[-1][3] = slot + self.step(slot), runs[-1][3] + 1
        for start, stop, value, count in runs:
            if count >= (4 if value else 2):
                found.append((start, stop, "stuck" if value else "zero"))
        bounded = pairwise([(first, first), *runs, (end, end)])
        found += [(a[1], b[0], "missing") for a, b in bounded if a[1] < b[0]]
        return [*sorted(found), (end, None, "silent")]

    def scores(self):
        """By day and issue: slots, mean absolute error, coverage, and the naive slots and error."""
        actual = {row.ts: row.value for row in self.clean if row.quality == "measured"}
        naive = {}
        for ts, value in actual.items():
            # PostgreSQL reads a repeated clock time as the later one, and a skipped one as winter.
            clock = ts.astimezone(self.zone) + timedelta(days=7)
            later = max(clock.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
            naive[later] = max(value, naive.get(later, value))
        groups = defaultdict(list)
        query = "SELECT * FROM loadrepair.forecasts WHERE meter_id = %s"
        for row in rows(self.db, query, self.meter_id):
            if row.ts in actual:
                groups[self.day(row.ts), row.issued_at].append(row)
        found = []
        for key, issue in sorted(groups.items()):
            errors = [abs(naive[row.ts] - actual[row.ts]) for row in issue if row.ts in naive]
            found.append(
                (
                    *key,
                    len(issue),
                    sum(abs(row.value - actual[row.ts]) for row in issue) / len(issue),
                    sum(row.lower <= actual[row.ts] <= row.upper for row in issue) / len(issue),
                    len(errors),
                    sum(errors) / len(errors) if errors else None,
                )
            )
        return found
