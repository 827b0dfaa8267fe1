"""Every detector copes with whatever a meter can send."""

import json

import numpy as np
import pytest

from loadrepair.detect import REASONS, Policy, detect, profile, screen
from loadrepair.series import Series

pytestmark = pytest.mark.filterwarnings("error")

SHAPES = {
    "missing": lambda rng, n: np.full(n, np.nan),
    "zero": lambda rng, n: np.zeros(n),
    "constant": lambda rng, n: np.full(n, -3.0),
    "white": lambda rng, n: rng.normal(size=n),
    "walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "level": lambda rng, n: rng.normal(100, 1, n),
    "counts": lambda rng, n: rng.integers(-1, 3, n) * 1.0,
    "sparse": lambda rng, n: (rng.random(n) < 0.01) * 5.0,
    "patchy": lambda rng, n: np.where(rng.random(n) < 0.5, np.nan, rng.random(n)),
    "huge": lambda rng, n: rng.uniform(-1, 1, n) * 1.7e308,
    "any size": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-320, 308, n),
}


def check(values, step):
    values.flags.writeable = False
    series = Series("m", 1_711_800_000 // step * step, step, "Europe/Berlin", values)
    for detector in ("jump_correlation", "likelihood", "habits"):
        verdicts = detect(series, Policy(detector))
        assert verdicts.reason.shape == verdicts.replace.shape == values.shape
        assert (verdicts.reason < len(REASONS)).all()
        assert not verdicts.reason[np.isnan(values)].any()
        assert verdicts.reason[verdicts.replace].all()
    if habits := profile(series, verdicts):
        stored = json.loads(json.dumps(habits, allow_nan=False))
        for slots in (0, 1, 2, 50):
            assert screen(stored, series.window(len(series) - slots, len(series))) in (True, False)


@pytest.mark.parametrize("shape", SHAPES)
def test_one_shape(shape):
    for size, step in [(0, 900), (1, 900), (24, 3600), (25, 3600), (900, 3600), (3000, 60)]:
        check(SHAPES[shape](np.random.default_rng(size), size), step)


@pytest.mark.parametrize("seed", range(60))
def test_shapes_spliced_together(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(list(SHAPES), rng.integers(2, 7))
    parts = [SHAPES[name](rng, int(10 ** rng.uniform(0, 3.2))) for name in names]
    check(np.concatenate(parts), int(rng.choice([900, 2700, 3600])))
