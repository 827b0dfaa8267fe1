"""A seeded state machine that mixes everything a user can do, against the product's promises."""

import math

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.helpers import (
    clean,
    feeder,
    load,
    one,
    process,
    rows,
    snapshot,
    stamp,
    upsert,
)

pytestmark = pytest.mark.database

TRUTH = feeder(days=10, step=3600)
# Close together, so that operations run into each other, and at both ends.
SLOTS = st.sampled_from([0, 1, 2, *range(115, 125), 237, 238, 239, 240, 243])
VALUES = st.sampled_from(["true", "true", "zero", "spike", "null"])
TABLES = ("repair_history", "changes", "meter_state", "edits", "meters")


class Meter(RuleBasedStateMachine):
    def __init__(self, db):
        super().__init__()
        self.db = db
        for table in TABLES:
            db.execute(f"DELETE FROM loadrepair.{table}")
        db.execute("SELECT loadrepair.drop_before('2100-01-01')")
        load(db, TRUTH)
        self.raw = dict(enumerate(TRUTH.values))
        self.edits = []
        self.settled = True

    @rule(slot=SLOTS, kind=VALUES)
    def write(self, slot, kind):
        true = TRUTH.values[slot % len(TRUTH)]
        value = {"true": true, "zero": 0, "spike": 60 * true, "null": None}[kind]
        upsert(self.db, "m", stamp(TRUTH, slot), value)
        self.raw[slot] = value
        self.settled = False

    @rule(slot=SLOTS, count=st.integers(1, 5))
    def delete(self, slot, count):
        span = [stamp(TRUTH, slot), stamp(TRUTH, slot + count)]
        self.db.execute("DELETE FROM loadrepair.readings WHERE ts >= %s AND ts < %s", span)
        for gone in range(slot, slot + count):
            self.raw.pop(gone, None)
        self.settled = False

    @rule(slot=SLOTS, value=st.integers(1, 9))
    def override(self, slot, value):
        edit = one(
            self.db, "SELECT loadrepair.override('m', %s, %s, 'why')", stamp(TRUTH, slot), value
        )
        self.edits.append((edit, slot, value))

    @precondition(lambda self: self.edits)
    @rule()
    def undo(self):
        self.db.execute("SELECT loadrepair.undo_edit(%s, 'why')", [self.edits.pop()[0]])
        self.settled = False

    @rule(reprocess=st.booleans())
    def run(self, reprocess):
        if reprocess:
            self.db.execute("SELECT loadrepair.reprocess()")
        assert process(self.db).failures == 0
        self.settled = True
        before = snapshot(self.db, "repairs", "repair_history")
        process(self.db)
        assert snapshot(self.db, "repairs", "repair_history") == before

    @invariant()
    def raw_readings_are_as_written(self):
        stored = rows(self.db, "SELECT ts, value FROM loadrepair.readings")
        assert dict(stored) == {stamp(TRUTH, slot): value for slot, value in self.raw.items()}

    @invariant()
    def the_clean_view_keeps_its_promises(self):
        found = clean(self.db)
        shown = {TRUTH.index(int(row.ts.timestamp())): row for row in found}
        overridden = {slot: value for _, slot, value in self.edits}
        assert len(shown) == len(found)
        assert shown.keys() >= self.raw.keys() | overridden.keys()
        for slot, row in shown.items():
            raw = self.raw.get(slot)
            if slot in overridden:
                assert (row.quality, row.value) == ("edited", overridden[slot])
            elif row.quality == "estimated":
                assert row.raw_value == raw
                assert raw is None or not math.isclose(raw, TRUTH.values[slot % len(TRUTH)])
                assert row.lower <= row.value <= row.upper
                assert all((row.reason, row.method, row.run_id))
            else:
                assert row.value == raw
        if self.settled:
            span = set(range(min(self.raw), max(self.raw) + 1))
            assert shown.keys() == span | overridden.keys()
            assert all(row.value is not None for row in found)


def test_the_promises_hold_whatever_the_order(db):
    quick = settings(
        max_examples=12,
        stateful_step_count=25,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Meter(db), settings=quick)
