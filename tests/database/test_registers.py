"""Register reads and known outages."""

import numpy as np
import pytest

from tests.helpers import (
    START,
    assert_whole,
    at,
    clean,
    copy_in,
    feeder,
    holed,
    load,
    one,
    process,
    rows,
    slot_row,
    stamp,
    upsert,
)

pytestmark = pytest.mark.database


def totals_of(series, start=50_000.0):
    return start + np.concatenate([[0], np.cumsum(series.values)])


def read_register(db, series, totals, slots):
    with db.cursor().copy("COPY loadrepair.register_reads FROM STDIN") as copy:
        for slot in slots:
            copy.write_row((series.meter_id, stamp(series, slot), totals[slot]))


def energy(db, first, stop):
    return sum(row.value for row in clean(db)[first:stop])


@pytest.mark.parametrize("method", ["auto", "linear", "like_day"])
def test_estimates_sum_to_the_registers_advance(db, method):
    truth = feeder()
    truth.values[1000:1020] *= 1.4
    series = holed(truth, (1000, 20), (1040, 30))
    read_register(db, series, totals_of(truth), range(0, len(truth) + 1, 96))
    load(db, series, method=method)
    found = assert_whole(db, series)
    for day in (10, 11):
        assert energy(db, day * 96, day * 96 + 96) == pytest.approx(
            truth.values[day * 96 : day * 96 + 96].sum()
        )
    assert found[1000].method.endswith("+register")
    assert rows(db, "SELECT DISTINCT status FROM loadrepair.register_checks") == [("ok",)]


def test_the_sum_holds_through_late_reads_late_readings_and_edits(db):
    truth = feeder(days=80)
    series = load(db, holed(truth, (300, 20), (5000, 30)))
    read_register(db, series, totals_of(truth), [0, 60 * 96])
    changes = [
        lambda: None,
        lambda: upsert(db, "m", stamp(series, 5010), truth.values[5010]),
        lambda: upsert(db, "m", stamp(series, 2000), truth.values[2000] + 5),
        lambda: db.execute("SELECT loadrepair.override('m', %s, 7, 'test')", [stamp(series, 305)]),
    ]
    for change in changes:
        change()
        process(db)
        assert energy(db, 0, 60 * 96) == pytest.approx(truth.values[: 60 * 96].sum(), rel=1e-9)

    db.execute("DELETE FROM loadrepair.register_reads WHERE ts = %s", [stamp(series, 60 * 96)])
    process(db)
    assert one(db, "SELECT count(*) FROM loadrepair.repairs WHERE method ~ 'register'") == 0


def test_a_read_that_follows_its_day_scales_that_day(db):
    truth = feeder(days=23)
    series, totals = holed(truth, (22 * 96 + 10, 8)), totals_of(truth)
    read_register(db, series, totals, [20 * 96, 21 * 96])
    load(db, series.window(0, 21 * 96))
    for day in (21, 22):
        copy_in(db, series.window(day * 96, day * 96 + 96))
        process(db)
        read_register(db, series, totals, [day * 96 + 96])
        process(db)
    assert energy(db, 22 * 96, 23 * 96) == pytest.approx(truth.values[22 * 96 :].sum())


def test_a_register_in_energy_scales_readings_in_power(db):
    truth = feeder()
    series = holed(truth, (1000, 20))
    read_register(db, series, totals_of(truth) / 4, [960, 1056])
    load(db, series, unit="kW")
    assert energy(db, 960, 1056) == pytest.approx(truth.values[960:1056].sum())


def test_a_mismatch_with_no_gap_is_reported_and_changes_nothing(db):
    series = feeder()
    totals = totals_of(series)
    totals[1056:] += 500
    read_register(db, series, totals, range(0, len(series), 96))
    load(db, series)
    assert one(db, "SELECT count(*) FROM loadrepair.repairs") == 0
    assert one(
        db, "SELECT kind, starts_at FROM loadrepair.needs_review WHERE kind <> 'silent'"
    ) == ("register_mismatch", stamp(series, 960))


def test_a_meter_with_only_a_register_survives_rollover_swap_and_zero(db):
    truth = feeder(days=15)
    totals = totals_of(truth, start=1e6 - truth.values[:300].sum() + 20) % 1e6
    totals[700] = 0
    totals[1000:] += 12 - totals[1000]
    totals[1200:] += 700_000
    read_register(db, truth, totals, [slot for slot in range(len(totals)) if not 500 < slot < 510])
    process(db)

    found = assert_whole(db, truth)
    estimated = [slot for slot, row in enumerate(found) if row.quality == "estimated"]
    assert estimated == [*range(500, 510), 699, 700, 999, 1199]
    values = np.array([row.value for row in found])
    assert np.allclose(np.delete(values, estimated), np.delete(truth.values, estimated))
    assert values[:999].sum() == pytest.approx(truth.values[:999].sum())
    assert values.max() <= 1.2 * truth.values.max()
    assert found[299][4:7] == ("measured", "register", "register")
    assert one(db, "SELECT count(*) FROM loadrepair.readings") == 0


def test_a_register_only_meter_goes_on_live(db):
    truth = feeder(days=10)
    totals = totals_of(truth)
    read_register(db, truth, totals, range(900))
    process(db)
    totals[902] = 0
    for slot in range(900, 906):
        read_register(db, truth, totals, [slot])
        process(db)
        assert max(row.value for row in clean(db)) <= truth.values.max() + 1e-6
    assert energy(db, 0, 905) == pytest.approx(truth.values[:905].sum())
    assert_whole(db, truth.window(0, 905))


def test_in_an_outage_zeros_are_true_and_gaps_are_zero(db):
    series = holed(feeder(), (1008, 12))
    series.values[1000:1008] = 0
    load(db, series)
    assert slot_row(db, series, 1003).quality == "estimated"

    outage = "INSERT INTO loadrepair.outages (meter_id, started_at, ended_at) VALUES ('m', %s, %s)"
    db.execute(outage, [stamp(series, 1000), stamp(series, 1018.5)])
    process(db)
    found = assert_whole(db, series)
    assert {row[2:6] for row in found[1000:1008]} == {(0, 0, "measured", None)}
    assert {row[2:6] for row in found[1008:1018]} == {(0, None, "estimated", "outage")}
    assert found[1019].value > series.values[:1000].min() / 2

    db.execute("DELETE FROM loadrepair.outages")
    process(db)
    assert min(row.value for row in clean(db)) > 0


def test_a_rare_large_load_is_no_meter_swap(db):
    truth = feeder(days=28).with_values(np.random.default_rng(0).uniform(0.02, 0.03, 28 * 96))
    for week in range(4):
        truth.values[week * 672 + 80 : week * 672 + 92] = 2.75
    read_register(db, truth, totals_of(truth, start=100), range(len(truth) + 1))
    process(db)
    assert energy(db, 0, len(truth)) == pytest.approx(truth.values.sum())


def test_a_months_drift_is_not_put_on_one_slot(db):
    truth = feeder(days=31)
    read_register(db, truth, totals_of(truth, start=0) * 1.004, [0, 30 * 96])
    series = load(db, holed(truth, (500, 1)))
    assert slot_row(db, series, 500).value < truth.values.max()
    assert one(db, "SELECT status FROM loadrepair.register_checks") == "mismatch"


def test_a_new_day_leaves_earlier_register_days_alone(db):
    truth = feeder(days=41)
    series = holed(truth, *((day * 96 - 2, 4) for day in range(1, 40)), (40 * 96 + 50, 4))
    read_register(db, series, totals_of(truth), range(0, 41 * 96, 96))
    before = clean(db, load(db, series.window(0, 40 * 96)).meter_id)
    copy_in(db, series.window(40 * 96, 41 * 96))
    read_register(db, series, totals_of(truth), [41 * 96])
    process(db)
    assert assert_whole(db, series)[: 36 * 96] == before[: 36 * 96]
    assert rows(db, "SELECT DISTINCT status FROM loadrepair.register_checks") == [("ok",)]


def test_a_month_end_read_that_comes_late_takes_effect_on_reopening(db):
    truth = feeder()
    series = load(db, holed(truth, (500, 10)))
    read_register(db, series, totals_of(truth), [0])
    process(db)
    db.execute("SELECT loadrepair.close_period(%s, %s, 'billed')", [at(START), stamp(series, 960)])
    billed = clean(db)
    read_register(db, series, totals_of(truth), [960])
    process(db)
    assert clean(db) == billed
    assert one(db, "SELECT is_register FROM loadrepair.late_arrivals")
    db.execute("SELECT loadrepair.reopen_period(1, 'rebilling')")
    process(db)
    assert energy(db, 0, 960) == pytest.approx(truth.values[:960].sum(), rel=1e-9)
