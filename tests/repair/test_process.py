"""The fast algebra against the plain way of doing the same."""

import numpy as np
import pytest
from scipy.fft import irfft, rfft
from scipy.linalg import circulant, toeplitz
from scipy.signal import lfilter

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.process import Start, fit_process, fit_processes
from loadrepair.repair.smoother.seasonal import draft_all
from loadrepair.repair.smoother.spectrum import fit_spectrum
from loadrepair.repair.smoother.toeplitz import invert
from loadrepair.synthetic import generate_fleet
from tests.repair.gaps import cut

(OFFICE,) = generate_fleet(1, 25, step=3600)


def framed(starts, length):
    job = cut(OFFICE, starts, length)
    return Frame.of(job.series, job.wanted)


def drafted(frame):
    return draft_all([frame])[0].process


@pytest.mark.parametrize("size", [1, 2, 7, 150])
def test_toeplitz_inverse(size):
    column = 0.9 ** np.arange(size) * np.cos(np.arange(size) / 3) + np.eye(1, size)[0]
    assert invert(column) == pytest.approx(np.linalg.inv(toeplitz(column)), abs=1e-10)


def test_the_spectrum_of_an_autoregression_is_recovered():
    values = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=140 * 48))
    (fitted,), _ = fit_spectrum(np.abs(rfft([values])) ** 2, 140, 48)
    true = -np.log(np.abs(rfft([1, -0.9], len(values))) ** 2 / len(values))
    assert np.abs(fitted - true).mean() < 0.12


@pytest.mark.parametrize("gaps", [3, 20], ids=["directly", "iteratively"])
def test_the_estimates_leave_the_least_squared_innovations(gaps):
    frame = framed(len(OFFICE) - 8 - 27 * np.arange(gaps), 8)
    process = drafted(frame)
    rows = circulant(irfft(process.whitener.response))[frame.active]
    given = process.filled - process.filled.mean()
    change = np.linalg.lstsq(rows[:, frame.unknown], rows @ given)[0]
    assert np.abs(change).max() < 0.01 * np.nanstd(frame.values)


def test_processes_that_are_fitted_together_equal_those_fitted_alone():
    shorter = cut(OFFICE.window(0, 300), 100, 5)
    frames = [
        framed(50, 3),
        Frame.of(shorter.series, shorter.wanted),
        framed([], 0),
        framed(300, 6),
    ]
    starts = [Start(frame, np.nan_to_num(frame.values, nan=0.5)) for frame in frames]
    starts.append(starts[0]._replace(whitener=drafted(frames[0]).whitener))
    cells = np.arange(200, 204)[None]
    for start, together in zip(starts, fit_processes(starts), strict=True):
        alone = fit_process(*start)
        assert together.filled == pytest.approx(alone.filled)
        assert together.errors(cells) == pytest.approx(alone.errors(cells))


def test_backtest_errors_equal_those_of_really_hiding_the_window():
    whole = drafted(framed([], 0))
    frame, cells = framed(300, 6), np.arange(300, 306)
    whitener = drafted(frame).whitener
    hidden = fit_process(frame, whole.filled, whitener)
    shown = fit_process(whole.frame, whole.filled, whitener)
    really = (hidden.filled - whole.filled)[cells]
    assert shown.errors(cells[None])[0] == pytest.approx(really, abs=0.1 * np.abs(really).max())
