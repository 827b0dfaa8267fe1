import numpy as np
import pytest

from loadrepair.clock import clock
from loadrepair.repair import fill
from tests.repair.gaps import MONDAY, cut, meter


def numbered_days(days, **where):
    """Hourly readings, each the number of its local day plus a hundredth of its hour."""
    local = clock(meter(np.zeros(days * 24), 3600, **where))
    return meter(local.day - local.day[0] + local.slot / 100, 3600, **where)


def test_linear_joins_the_neighbours_and_holds_level_at_the_ends():
    (result,) = fill([cut(meter([9, 9, 1, 9, 9, 4, 9, 9]), [0, 3, 6], 2, "linear")])
    assert result.value == pytest.approx([1, 1, 2, 3, 4, 4])
    assert set(result.method) == {"linear"}


def test_linear_follows_real_time_when_the_clocks_change():
    series = meter(np.arange(500), start=1_711_843_200 - 250 * 900, timezone="Europe/Berlin")
    (result,) = fill([cut(series, 248, 12, "linear")])
    assert result.value == pytest.approx(np.arange(248, 260))


def test_like_day_is_the_mean_of_the_three_nearest_same_weekdays():
    (result,) = fill([cut(numbered_days(70), 30 * 24 + 5, 2, "like_day")])
    assert result.value == pytest.approx((23 + 37 + 16) / 3 + np.array([0.05, 0.06]))


def test_like_day_passes_over_days_that_are_missing_too():
    (result,) = fill([cut(numbered_days(70), [23 * 24, 30 * 24], 1, "like_day")])
    assert result.value[1] == pytest.approx((37 + 16 + 44) / 3)


def test_holidays_are_like_sundays_and_like_no_working_day():
    # Day 120 is Tuesday 30 April 2024, so day 121 is May Day.
    series = numbered_days(170, start=MONDAY - 3600, timezone="Europe/Berlin")
    noon = [series.index(MONDAY + day * 86_400 + 10 * 3600) for day in (121, 128)]
    holiday, after = (fill([cut(series, slot, 1, "like_day")])[0].value[0] for slot in noon)
    assert holiday == pytest.approx((118 + 125 + 111) / 3 + 0.12)
    assert after == pytest.approx((135 + 114 + 142) / 3 + 0.12)


def test_like_day_says_so_when_it_draws_a_line():
    (result,) = fill([cut(numbered_days(4), 50, 3, "like_day")])
    assert result.value == pytest.approx([2.02, 2.03, 2.04])
    assert set(result.method) == {"linear"}


@pytest.mark.parametrize(("hours", "rule"), [(2, "linear"), (3, "like_day")])
def test_vee_draws_a_line_up_to_two_hours(hours, rule):
    series = numbered_days(40)
    vee, other = (fill([cut(series, 485, hours, method)])[0] for method in ("vee", rule))
    assert vee.value == pytest.approx(other.value)
    assert vee.upper == pytest.approx(other.upper)
    assert set(vee.method) == {"vee"}
