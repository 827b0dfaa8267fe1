"""How `auto` combines forecasts, scoring each by its rolling backtest on this meter."""

from collections.abc import Mapping, Sequence

import numpy as np

from loadrepair.forecast.table import Grid
from loadrepair.series import Mask

# On fewer days than this, a backtest picks the lucky method rather than the good one.
FEWEST_DAYS = 5


def blend(
    regression: Grid,
    networks: Sequence[Mapping[str, Grid]],
    naives: Mapping[str, Grid],
    outcomes: Grid,
    recorded_shares: Sequence[Mapping[str, float | None]],
) -> tuple[Grid, list[list[str]]]:
    """Return the blended rolling forecasts, and the names of the methods in each meter's blend.

    The grids are by meter, origin and column. Each meter has its own networks, whose forecasts may
    cover only the last few origins. A network's share is the one that its training recorded, or
    else comes from its backtest. A blend's backtest error is no larger than any naive forecast's.
    """
    scored = ~np.isnan(outcomes)
    best, shares = regression.copy(), [{"regression": 1.0} for _ in regression]

    def mix(meter: int, name: str, other: Grid, share: float) -> None:
        best[meter, -len(other) :] += share * (other - best[meter, -len(other) :])
        shares[meter] = {known: (1 - share) * old for known, old in shares[meter].items()}
        shares[meter][name] = share

    def best_share(meter: int, other: Grid) -> float:
        recent = meter, slice(-len(other), None)
        return _best_share(*(x[scored[recent]] for x in (best[recent], other, outcomes[recent])))

    for meter, own in enumerate(networks):
        for name, other in own.items():
            share = recorded_shares[meter][name]
            if share is None:
                share = network_share(best_share(meter, other))
            mix(meter, name, other, share)

    # The blend comes first, so that it wins a tie.
    winners = _squared_errors([best, *naives.values()], outcomes, scored).argmin(axis=0)
    is_tested = scored.sum(axis=(1, 2)) >= FEWEST_DAYS * outcomes.shape[2]
    for meter in np.flatnonzero(is_tested & (winners > 0)).tolist():
        name = list(naives)[winners[meter] - 1]
        other = naives[name][meter]
        # Error is a parabola in the share, so this is the least that draws level with the naive
        # forecast. Going further would chase the backtest's luck.
        mix(meter, name, other, min(2 * best_share(meter, other) - 1, 1))
    return best, [[name for name, share in own.items() if share > 0] for own in shares]


def network_share(best_share: float) -> float:
    """Halfway from the share that measured best to 1, since the network won across the fleet."""
    return float(np.clip((best_share + 1) / 2, 0, 1))


def _best_share(ours: Grid, theirs: Grid, truth: Grid) -> float:
    """How far to move from one forecast to the other for the least squared error."""
    change = theirs - ours
    size = float(change @ change)
    return float(change @ (truth - ours)) / size if size else 0.0


def _squared_errors(forecasts: Sequence[Grid], outcomes: Grid, scored: Mask) -> Grid:
    """By forecast and meter, the sum over the cells that were scored."""
    truth, weight = np.where(scored, outcomes, np.float32(0)), scored.astype(np.float32)
    errors = (((each - truth) * weight).reshape(len(truth), -1) for each in forecasts)
    return np.array([np.vecdot(error, error) for error in errors])
