from dataclasses import replace

import numpy as np
import pytest

from loadrepair.repair import fill, untrained
from loadrepair.synthetic import generate_fleet
from tests.repair.gaps import coverage, cut, error, peer

STARTS = np.arange(5) * 500 + 330


@pytest.fixture(scope="module")
def site():
    """A total, its three parts, and thirty meters that have nothing to do with it."""
    parts = [generate_fleet(2, 28, seed=seed)[1] for seed in range(33)]
    parts = [replace(part, meter_id=f"part-{n}") for n, part in enumerate(parts)]
    total = replace(parts[0], meter_id="total", values=sum(part.values for part in parts[:3]))
    return total, parts[:3], parts[3:]


def repaired(total, others, method="auto"):
    job = cut(total, STARTS, 24, method)
    result = fill([job, *others])[0]
    return result, error([total], [job], [result])


def test_a_total_is_rebuilt_from_its_parts_among_strangers(site):
    total, parts, strangers = site
    result, together = repaired(total, map(peer, strangers + parts))
    assert together < 0.15 * repaired(total, [])[1]
    assert set(result.peers[:3]) == {"part-0", "part-1", "part-2"}
    assert set(result.method) == {"peers"}


def test_the_stored_peers_alone_do_as_well(site):
    total, parts, strangers = site
    result, together = repaired(total, map(peer, strangers + parts))
    stored = [peer(series) for series in strangers + parts if series.meter_id in result.peers]
    assert repaired(total, stored)[1] < 1.1 * together


def test_strangers_are_not_taken_for_peers(site):
    total, _, strangers = site
    assert repaired(total, map(peer, strangers))[1] < 1.02 * repaired(total, [])[1]


def test_peers_help_from_other_windows_and_zones(site):
    total, parts, _ = site
    moved = [
        replace(parts[0].window(100, 2600), timezone="America/New_York"),
        parts[1].window(-300, 3000),
        parts[2].window(250, 2688),
    ]
    assert repaired(total, map(peer, moved))[1] < 0.4 * repaired(total, [])[1]


def test_the_band_widens_where_a_peer_has_the_same_gap(site):
    total, parts, _ = site
    result, _ = repaired(total, [cut(parts[0], STARTS[0], 24), *map(peer, parts[1:])])
    width = (result.upper - result.lower).reshape(5, 24).mean(1)
    assert width[0] > 2 * width[1:].max()


def test_an_outage_of_the_whole_site_is_repaired_as_if_alone(site):
    total, parts, _ = site
    jobs = [cut(series, STARTS, 24) for series in (total, *parts)]
    fills = fill(jobs)
    assert fills[0].value == pytest.approx(repaired(total, [])[0].value)
    assert coverage([total, *parts], jobs, fills) > 0.8


def test_the_smoother_by_name_ignores_other_meters(site):
    total, parts, _ = site
    result, _ = repaired(total, map(peer, parts), "smoother")
    assert result.value == pytest.approx(repaired(total, [], "smoother")[0].value)
    assert not result.peers


def test_peers_by_name_falls_back_to_the_smoother(site):
    assert set(repaired(site[0], [], "peers")[0].method) == {"smoother"}


def test_a_large_fleet_is_searched_in_groups(site, monkeypatch):
    total, parts, strangers = site
    monkeypatch.setattr(untrained, "MOST_METERS", 4)
    assert repaired(total, map(peer, parts + strangers))[0].peers
    assert "part-0" not in repaired(total, map(peer, strangers[:3] + parts))[0].peers
