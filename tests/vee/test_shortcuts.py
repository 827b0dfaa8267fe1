"""The engine's quick ways against the plain ways of doing the same."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from loadrepair.detect import detect, profile
from loadrepair.detect.equal_runs import EqualRuns
from loadrepair.series import FEW_STRETCHES, Series, cover, holds_any, longer_than, shifted
from loadrepair.synthetic import generate_fleet
from loadrepair.vee.events import catch_ups, power_cuts
from loadrepair.vee.events.reference import USUAL_DAYS, Reference


@pytest.mark.parametrize("count", [0, 3, FEW_STRETCHES, FEW_STRETCHES + 1])
def test_stretches_may_overlap_and_reach_outside(count):
    rng, slots = np.random.default_rng(count), np.arange(200)
    starts = rng.integers(-30, 230, count)
    stops, mask = starts + rng.integers(0, 9, count), rng.random(200) < 0.1
    inside = (slots >= starts[:, None]) & (slots < stops[:, None])
    assert cover(200, starts, stops).tolist() == inside.any(axis=0).tolist()
    assert holds_any(mask, starts, stops).tolist() == (inside & mask).any(axis=1).tolist()


def test_only_longer_stretches_are_kept():
    mask = np.array([1, 1, 0, 1, 1, 1], bool)
    assert longer_than(mask, 2).tolist() == [False] * 3 + [True] * 3
    assert not longer_than(mask, 3).any()
    assert longer_than(mask[3:], 2).all()


@pytest.mark.parametrize(
    ("by", "expected"), [(1, [2, 3, np.nan]), (-2, [np.nan, np.nan, 1]), (4, [np.nan] * 3)]
)
def test_shifting_does_not_wrap_around(by, expected):
    np.testing.assert_array_equal(shifted(np.array([1.0, 2, 3]), by), expected)


@pytest.mark.parametrize("size", [30, 24 * 64, 24 * 150 + 5])
def test_the_usual_value_is_the_mean_of_the_nearby_days(size):
    rng = np.random.default_rng(size)
    values = np.where(rng.random(size) < 0.2, np.nan, rng.random(size))
    usual = Reference(Series("m", 0, 3600, "UTC", values)).usual
    for slot in range(0, size, 7):
        nearby = values[slot % 24 :: 24][
            max(slot // 24 - USUAL_DAYS, 0) : slot // 24 + USUAL_DAYS + 1
        ]
        assert usual[slot] == pytest.approx(
            np.nanmean(values if np.isnan(nearby).all() else nearby)
        )


@pytest.mark.parametrize("width", [1, 7.3, 120])
def test_the_mixed_kernel_equals_two_gaussian_filters(width):
    counts = np.random.default_rng(0).random(601) ** 8
    narrow, wide = (gaussian_filter1d(counts, width * times) for times in (1, power_cuts.WIDER))
    mixed = power_cuts.NARROW_WEIGHT * narrow + power_cuts.WIDE_WEIGHT * wide
    assert power_cuts._smoothed(counts, width) == pytest.approx(mixed)


@pytest.mark.parametrize("count", [catch_ups.FEW_READINGS, catch_ups.FEW_READINGS + 1])
def test_counting_and_sorting_give_the_same_ranks(count):
    sample, values = np.append(np.arange(50.0), np.nan), np.arange(count, dtype=float)
    assert catch_ups._shares_below(sample, values) == pytest.approx(values / 50)


def test_the_nth_longest_run_of_a_value():
    equal = EqualRuns(np.repeat([1.0, 2, 1, 3, 1, 2], [4, 1, 2, 5, 3, 6]))
    assert equal.nth_longest(np.array([0, 1, 3]), 2) == [3, 1, 0]


def test_a_baseline_takes_the_detectors_span_only_for_the_same_readings():
    home, other = generate_fleet(2, days=10)
    verdicts = detect(home)
    alone = replace(verdicts, span=None)
    assert profile(home, verdicts) == profile(home, alone)
    assert profile(other, verdicts) == profile(other, alone) != profile(home, alone)
