"""Runs trained models on top of the untrained estimates, and backtests them against those.

A network's errors have no closed form, so readings are really hidden and estimated again.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from loadrepair.errors import ModelError
from loadrepair.model import Model
from loadrepair.repair import trained
from loadrepair.repair.blend import Choice, Estimate, challenger_weight
from loadrepair.repair.job import Job
from loadrepair.repair.untrained import estimate_jobs
from loadrepair.series import Floats, Ints, Mask

# The share of a meter's readings that is hidden, and the stretches hidden for one gap length.
HIDDEN_SHARE = 0.08
FEWEST_STRETCHES, MOST_STRETCHES = 12, 300
# The batch's verdict on a model counts as much as this many of a meter's own stretches.
BATCH_STRETCHES = 60
# Before any backtest, a model that won its training's is expected to take this share.
PRIOR_WEIGHT = 0.9


@dataclass(eq=False)
class Outcome:
    """What the models did to one job."""

    model_ids: dict[str, int | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Duel:
    """One meter and gap length: errors by stretch, relative to the untrained backtest's."""

    number: int
    choice: Choice
    untrained: Floats
    network: Floats
    values: Floats  # The model's, for the trial's members.


def apply_models(jobs: Sequence[Job], estimates: Sequence[Estimate | None]) -> list[Outcome]:
    """Changes the values, weights and scores of `estimates` where a model is named or wins."""
    outcomes = [Outcome() for _ in jobs]
    users: dict[tuple[Model, str], dict[int, Estimate]] = defaultdict(dict)
    for number, (job, estimate) in enumerate(zip(jobs, estimates, strict=True)):
        if estimate:
            for model in _models(job, estimate, outcomes[number]):
                users[model, job.models.device][number] = estimate
    if not users:
        return outcomes

    served = {number: result for group in users.values() for number, result in group.items()}
    stretches = {number: _stretches(result) for number, result in served.items()}
    rehearsed = [
        _hide(job, stretches[number]) if number in served else _as_peer(job)
        for number, job in enumerate(jobs)
    ]
    again = estimate_jobs(rehearsed)
    winners: dict[Choice, tuple[float, Model, _Duel, float, float]] = {}
    for (model, device), group in users.items():
        try:
            real = _predict(model, device, {n: (jobs[n], group[n]) for n in group})
            tested = {n: (rehearsed[n], result) for n in group if (result := again[n])}
            guesses = _predict(model, device, tested)
        except ModelError as error:
            for number in group:
                outcomes[number].warnings.append(f"{error} The untrained default was used instead.")
            continue
        by_length = defaultdict(list)
        for number, estimate in group.items():
            truth, unit = jobs[number].series.values, estimate.frame.unit
            start = tested[number][1].filled() if number in tested else truth
            for choice, slots in zip(estimate.choices, stretches[number], strict=True):
                size = float(np.sqrt(np.mean(choice.errors**2))) if choice.errors.size else 0.0
                untrained, network = (
                    np.nan_to_num(filled[slots] / unit - truth[slots] / unit) / (size + 1e-9)
                    for filled in (start, guesses.get(number, truth))
                )
                values = real[number][estimate.frame.wanted[choice.trial.members]] / unit
                by_length[choice.trial.length].append(
                    _Duel(number, choice, untrained, network, values)
                )
        for duels in by_length.values():
            for duel, weight, ratio, widen in _judge(duels):
                choice, named = duel.choice, jobs[duel.number].method != "auto"
                if choice.rmse:
                    choice.rmse[model.kind] = ratio * float(
                        np.sqrt(np.sum(choice.errors**2) / choice.trial.scored.sum())
                    )
                choice.weights[model.kind] = 0.0
                # Past one half, the model alone has the smaller error.
                if (named or weight > 0.5) and (
                    choice not in winners or ratio < winners[choice][0]
                ):
                    winners[choice] = ratio, model, duel, 1.0 if named else weight, widen

    for choice, (_, model, duel, weight, widen) in winners.items():
        value, members = served[duel.number].value, choice.trial.members
        value[members] += weight * (duel.values - value[members])
        choice.admit(model.kind, weight)
        choice.widen = 1 + weight * (widen - 1)
        outcomes[duel.number].model_ids[model.kind] = model.model_id
    return outcomes


def _models(job: Job, estimate: Estimate, outcome: Outcome) -> list[Model]:
    fitting = {
        kind: model
        for kind, model in job.models.by_kind.items()
        if kind in trained.TRAINED and model.step == job.series.step
    }
    if job.method == "auto":
        # A model has won against the smoother, so it is not tried where that cannot run.
        return [
            model for model in fitting.values() if model.wins and "smoother" in estimate.methods
        ]
    if job.method in fitting:
        return [fitting[job.method]]
    if job.method in trained.TRAINED:
        outcome.warnings.append(
            f"No {job.method} model is trained for readings {job.series.step} s apart, so the "
            "untrained default was used. Train one first."
        )
    return []


def _stretches(estimate: Estimate) -> list[Ints]:
    """For each choice, rows of slots to hide: some of its trial's stretches, none touching."""
    frame = estimate.frame
    slot = np.zeros(len(frame), np.int64)
    slot[frame.cells] = np.arange(len(frame.cells))
    taken = np.zeros(len(frame.series) + 1, np.bool_)
    allowance = HIDDEN_SHARE * frame.known.sum() / len(estimate.choices)
    rng = np.random.default_rng(len(frame.wanted))
    stretches = []
    for choice in estimate.choices:
        length, gaps = choice.trial.length, len(choice.trial.members) / choice.trial.length
        count = min(
            np.clip(2 * gaps, FEWEST_STRETCHES, MOST_STRETCHES), max(allowance // length, 1)
        )
        starts: list[int] = []
        for start in rng.permutation(slot[choice.trial.cells[:, 0] - 1] + 1).tolist():
            if len(starts) >= count:
                break
            if (
                start + length < len(frame.series)
                and not taken[start - 1 : start + length + 1].any()
            ):
                taken[start : start + length] = True
                starts.append(start)
        stretches.append(np.array(starts, np.int64)[:, None] + np.arange(length))
    return stretches


def _hide(job: Job, stretches: Sequence[Ints]) -> Job:
    hidden: Mask = np.zeros(len(job.series), np.bool_)
    for slots in stretches:
        hidden[slots] = True
    return Job(job.series.without(hidden), hidden)


def _as_peer(job: Job) -> Job:
    return replace(job, wanted=np.zeros_like(job.wanted))


def _predict(model: Model, device: str, work: dict[int, tuple[Job, Estimate]]) -> dict[int, Floats]:
    fleet = [job.series for job, _ in work.values()]
    starts = [estimate.filled() for _, estimate in work.values()]
    wanted = [job.wanted for job, _ in work.values()]
    return dict(zip(work, trained.predict(model, fleet, starts, wanted, device), strict=True))


def _judge(duels: Sequence[_Duel]) -> list[tuple[_Duel, float, float, float]]:
    """For each, the model's weight, and its RMSE and 90% error relative to the untrained ones."""
    untrained = np.concatenate([duel.untrained for duel in duels])
    network = np.concatenate([duel.network for duel in duels])
    batch = _compare(untrained, network, PRIOR_WEIGHT)
    verdicts = []
    for duel in duels:
        own = _compare(duel.untrained, duel.network, batch[0])
        trust = len(duel.network) / (len(duel.network) + BATCH_STRETCHES)
        weight, ratio, widen = batch + trust * (own - batch)
        verdicts.append((duel, float(weight), float(ratio), float(widen)))
    return verdicts


def _compare(untrained: Floats, network: Floats, prior: float) -> Floats:
    if not len(network):
        return np.array([prior, 1, 1])
    errors = np.abs([untrained.ravel(), network.ravel()])
    rmse, reach = np.sqrt(np.mean(errors**2, 1)) + 1e-3, np.quantile(errors, 0.9, axis=1) + 1e-3
    weight = challenger_weight(untrained, network, len(network), prior)
    return np.array([weight, rmse[1] / rmse[0], reach[1] / reach[0]])
