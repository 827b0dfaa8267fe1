"""Whatever the readings, the answer is whole, finite and in order."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadrepair.errors import InputError
from loadrepair.repair import Job, fill
from loadrepair.repair.untrained import UNTRAINED
from loadrepair.series import STEPS, cover, runs
from loadrepair.synthetic import generate_fleet
from tests.repair.gaps import cut, cut_at_random, error, meter

pytestmark = pytest.mark.filterwarnings("error")

SHAPES = {
    "zero": lambda hours, rng: 0 * hours,
    "constant": lambda hours, rng: 0 * hours - 3,
    "ramp": lambda hours, rng: hours,
    "sine": lambda hours, rng: np.sin(hours / 12 * np.pi),
    "noise": lambda hours, rng: rng.normal(size=len(hours)),
    "rare": lambda hours, rng: 1.0 * (rng.random(len(hours)) < 0.002),
    "huge": lambda hours, rng: 1.79e308 * rng.uniform(-1, 1, len(hours)),
    "tiny": lambda hours, rng: 1e-310 * rng.random(len(hours)),
    "one huge": lambda hours, rng: np.where(hours == 1, 1e300, rng.random(len(hours))),
}
ZONES = ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"]
# Shortly before the clocks go forward and back in Europe, and before 1970.
STARTS = [1_711_670_400, 1_729_814_400, -86_400_000]


@st.composite
def batches(draw):
    step, start = (
        draw(st.sampled_from([900, 3600]) | st.sampled_from(STEPS)),
        draw(st.sampled_from(STARTS)),
    )
    jobs = []
    for number in range(draw(st.integers(1, 3))):
        rng = np.random.default_rng(draw(st.integers(0, 1000)))
        size = min(draw(st.sampled_from([0, 1, 2, 9, 60, 200, 700, 3000])), 40 * 86_400 // step)
        values = SHAPES[draw(st.sampled_from(list(SHAPES)))](np.arange(size) * step / 3600, rng)
        holes = rng.integers(-size // 4, size + 1, 3)
        values[cover(size, holes, holes + (size ** rng.random(3)).astype(int))] = np.nan
        values[rng.random(size) < draw(st.sampled_from([0, 0.02, 0.5, 0.95]))] = np.nan
        starts, stops = runs(np.isnan(values))
        chosen = rng.random(len(starts)) < draw(st.sampled_from([1, 0.5, 0]))
        first = start + step * draw(st.sampled_from([0, 37]))
        series = meter(values, step, first, draw(st.sampled_from(ZONES)), str(number))
        values.flags.writeable = False
        wanted = cover(size, starts[chosen], stops[chosen])
        jobs.append(Job(series, wanted, draw(st.sampled_from(UNTRAINED))))
    return jobs


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(batches())
def test_any_batch(jobs):
    for job, result in zip(jobs, fill(jobs), strict=True):
        arrays = result.lower, result.value, result.upper, result.method, result.model_id
        assert {len(array) for array in arrays} == {job.wanted.sum()}
        readings = job.series.values[~np.isnan(job.series.values)]
        if not len(readings):
            assert np.isnan(result.value).all()
            continue
        assert np.isfinite(arrays[:3]).all()
        assert ((result.lower <= result.value) & (result.value <= result.upper)).all()
        assert ((readings.min() <= result.value) & (result.value <= readings.max())).all()
        assert set(result.method) <= set(UNTRAINED) - {"auto"}
        assert all(np.isfinite(score.rmse) and 0 <= score.weight <= 1 for score in result.scores)


def test_an_empty_batch():
    assert fill([]) == []


def test_the_same_batch_gives_the_same_answer():
    jobs = cut_at_random(generate_fleet(4, 21) + generate_fleet(2, 21, step=3600), 6, 9)
    for first, second in zip(fill(jobs), fill(jobs), strict=True):
        assert np.array_equal([first.value, first.upper], [second.value, second.upper])


def test_two_weeks_of_one_minute_readings_are_filled_in_little_memory():
    (office,) = generate_fleet(1, 49, step=60)
    job = cut(office, 20 * 1440, 14 * 1440)
    tracemalloc.start()
    fills = fill([job])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    assert error([office], [job], fills) < 0.3


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="Choose from auto"):
        fill([cut(meter([1, 2, 3]), 1, 1, "cubic")])


def test_a_wanted_slot_must_be_missing():
    with pytest.raises(InputError, match="meter m are not all missing"):
        fill([Job(meter([1, 2, 3]), np.array([False, True, False]))])


def test_untrained_repair_loads_neither_torch_nor_pandas():
    code = "import sys, loadrepair.repair; print(*{'torch', 'pandas'} & sys.modules.keys())"
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()
