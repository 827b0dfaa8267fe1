"""What a register says about a meter's slots."""

from dataclasses import dataclass, replace

import numpy as np

from loadrepair import registers
from loadrepair.detect.span import quantile
from loadrepair.grid import JITTER
from loadrepair.series import Floats, Ints, Mask, cover, holds_any
from loadrepair.vee.case import Case, RegisterEvent
from loadrepair.vee.events.absurd import LARGE_CODE, is_error_code

# The constants below were set by hand.

# A total is interpolated to a slot boundary between two reads at most this many steps apart.
INTERPOLATED_STEPS = 3
# The share by which a register and complete readings may differ, as in `register_checks`.
TOLERANCE = 0.001
# Other gaps between the same two reads are assumed to hold their usual energy, to this share.
GAP_ERROR = 0.3
# An advance is high from this many times the ninth decile of the others' rates. Only stretches of
# at least so many seconds are compared, since shorter ones vary with the time of day.
HIGH_READ, SHORTEST_COMPARED = 3, 20 * 3600
# Reads are sparse if their median distance is over this many steps.
SPARSE_STEPS = 1.5
# A register can show that energy is lacking only if that is over this many times its own error.
CLEAR_ERRORS = 3
# It then has to have advanced by between these shares of the lacking energy.
LEAST_SHARE, MOST_SHARE = 0.3, 3
# A read with a code's digits may be true if it lies outside the others by no more than their range
# plus this share of the largest.
CODE_MARGIN = 0.1


@dataclass(frozen=True)
class Totals:
    """Stretches of slots between two valid register reads, with what their values must sum to."""

    starts: Ints
    stops: Ints
    sums: Floats
    # How far a sum may be out, for a register that shows whole numbers only.
    rounding: float
    events: tuple[RegisterEvent, ...]

    @classmethod
    def of(cls, case: Case) -> "Totals":
        meter, grid = case.meter, case.raw
        reads = _without_error_codes(case.register_values)
        net = None if meter.kind != "net" else True
        is_sparse = bool(np.median(np.diff(case.register_stamps)) > SPARSE_STEPS * grid.step)
        register = registers.interpret(case.register_stamps, reads, net, is_sparse)
        stamps = case.register_stamps[register.valid]
        if len(stamps) < 2:
            return cls(stamps[:0], stamps[:0], np.zeros(0), 0, ())
        # A read counts for the nearest slot boundary, and the nearest read wins it.
        edges, distance = np.divmod(stamps - grid.start + grid.step // 2, grid.step)
        order = np.lexsort((abs(distance - grid.step // 2), edges))
        chosen = order[np.unique(edges[order], return_index=True)[1]]
        edges, moments = edges[chosen], grid.start + edges[chosen] * grid.step
        advance = register.advance * meter.multiplier_at(stamps[:-1])
        advance[meter.multiplier_at(stamps[:-1]) != meter.multiplier_at(stamps[1:] - 1)] = np.nan
        energy = _between_boundaries(stamps, advance, chosen, moments, grid.step)

        kinds = np.maximum.reduceat(np.append(register.event[: chosen[-1]], 0), chosen)[:-1]
        events = tuple(
            RegisterEvent(
                int(moments[n]),
                int(moments[n + 1]),
                registers.EVENTS[kinds[n]],
                None if np.isnan(energy[n]) else float(energy[n]),
            )
            for n in np.flatnonzero(kinds)
        )
        usable = ~np.isnan(energy) & (edges[:-1] >= 0) & (edges[1:] <= len(grid))
        is_whole = (reads == reads.round())[register.valid].all()
        rounding = is_whole * abs(meter.multiplier_at(stamps)).max() / meter.energy_factor
        sums = energy[usable] / meter.energy_factor
        return cls(edges[:-1][usable], edges[1:][usable], sums, float(rounding), events)

    def without(self, dropped: Ints, events: list[RegisterEvent]) -> "Totals":
        """Without the stretches that turned out to be wrong, and with the events that say why."""
        starts, stops = np.delete(self.starts, dropped), np.delete(self.stops, dropped)
        sums = np.delete(self.sums, dropped)
        earlier = [e for e in self.events if not any(n.start <= e.start < n.end for n in events)]
        return replace(self, starts=starts, stops=stops, sums=sums, events=(*earlier, *events))

    def single_slots(self, size: int) -> Floats:
        """The value of each slot that has a read at both its ends; NaN elsewhere."""
        values = np.full(size, np.nan)
        single = self.stops - self.starts == 1
        # Subtracting two large totals leaves noise in the last digits.
        values[self.starts[single]] = self.sums[single].round(9)
        return values

    def covered(self, size: int) -> Mask:
        return cover(size, self.starts, self.stops)

    def high_reads(self, size: int, step: int) -> Mask:
        """The slots of advances so unusual that a digit of the read may be wrong."""
        lengths = self.stops - self.starts
        compared = np.flatnonzero((lengths * step >= SHORTEST_COMPARED) & (self.sums != 0))
        rates = abs(self.sums[compared]) / lengths[compared]
        usual = quantile(np.sort(rates)[:-1], 0.9) if len(rates) > 2 else np.inf
        high = compared[rates > HIGH_READ * usual]
        return cover(size, self.starts[high], self.stops[high])

    def holding(self, mask: Mask) -> Ints:
        """The stretches that hold a marked slot."""
        return np.flatnonzero(holds_any(mask, self.starts, self.stops))

    def overlapping(self, start: int, stop: int) -> Ints:
        return np.arange(
            np.searchsorted(self.stops, start, "right"), np.searchsorted(self.starts, stop)
        )

    def confirmed(self, values: Floats, flagged: Mask) -> Mask:
        """The flagged slots whose stretch adds up as it stands."""
        agree = [n for n in self.holding(flagged) if self._agrees(n, values)]
        return flagged & cover(len(values), self.starts[agree], self.stops[agree])

    def repeats(self, values: Floats, start: int, stop: int) -> bool:
        """Whether the register was read within these slots, and only repeats their readings."""
        stretches = self.overlapping(start, stop)
        return len(stretches) > 1 and all(self._agrees(n, values) for n in stretches)

    def lacks_energy(
        self, values: Floats, usual: Floats, start: int, as_read: Floats
    ) -> bool | None:
        """Whether the register advanced by the usual energy that `as_read` lacks.

        `as_read` stands in for the values from `start` on. The answer is False if the readings
        add up without that energy, and None if the reads cannot tell.
        """
        stop = start + len(as_read)
        stretches = self.overlapping(start, stop)
        if not len(stretches):
            return None
        low, high = self.starts[stretches[0]], self.stops[stretches[-1]]
        if low > start or high < stop or (self.stops - self.starts)[stretches].sum() < high - low:
            return None
        shown = values[low:high].copy()
        shown[start - low : stop - low] = as_read
        advance = self.sums[stretches].sum()
        lacking = usual[start:stop][as_read == 0].sum()
        if abs(advance - np.nansum(shown)) <= 1e-6 * abs(advance) and abs(lacking) > self.rounding:
            return False
        guessed = usual[low:high][np.isnan(shown)]
        error = self.rounding + TOLERANCE * abs(advance) + GAP_ERROR * abs(guessed).sum()
        if abs(lacking) <= CLEAR_ERRORS * error:
            return None
        share = (advance - np.nansum(shown) - guessed.sum()) / lacking
        if abs(share * lacking) <= error:
            return False
        return True if LEAST_SHARE < share < MOST_SHARE else None

    def _agrees(self, stretch: int, values: Floats) -> bool:
        total = np.nansum(values[self.starts[stretch] : self.stops[stretch]])
        return bool(abs(total - self.sums[stretch]) <= 1e-8 + 1e-6 * abs(total))


def _without_error_codes(reads: Floats) -> Floats:
    """A true total can pass through a code's digits, but then the other totals are near it."""
    coded = is_error_code(reads) & (abs(reads) >= LARGE_CODE)
    others = reads[~coded & np.isfinite(reads)]
    if not coded.any() or not len(others):
        return reads
    reach = np.ptp(others) + CODE_MARGIN * abs(others).max()
    astray = (reads > others.max() + reach) | (reads < others.min() - reach)
    return np.where(coded & astray, np.nan, reads)


def _between_boundaries(
    stamps: Ints, advance: Floats, chosen: Ints, moments: Ints, step: int
) -> Floats:
    """The energy between consecutive slot boundaries, each of which has one chosen read."""
    # Sums over single pairs keep their digits, which differences of a running sum would lose.
    energy = np.add.reduceat(np.append(advance[: chosen[-1]], 0), chosen)[:-1]
    offsets = moments - stamps[chosen]
    pair = np.clip(chosen - (offsets < 0), 0, len(advance) - 1)
    seconds = np.diff(stamps)[pair]
    is_near = (abs(offsets) >= JITTER) & (seconds <= INTERPOLATED_STEPS * step)
    is_near &= (moments > stamps[0]) & (moments < stamps[-1])
    return energy + np.diff(np.nan_to_num(advance[pair] / seconds * offsets * is_near))
