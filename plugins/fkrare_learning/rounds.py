"""How long to go on learning, and the audits that decide whether it is enough."""

import functools
import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_cooling import Descent
from fkrare_learning import audit, trials
from fkrare_learning.network import ValueNetwork
from fkrare_learning.scores import Scores
from fkrare_learning.tracks import Tracks
from fkrare_learning.training import FIRST_COPIES, LONGEST, Training, length_of, stride_for
from fkrare_learning.trials import TrialResult
from fkrare_learning.window import MOST_COPIES, Window

_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 40
"""The rounds before an audit. It takes a few for the equations to reach the hot paths' routes."""
_PATIENCE = 8
"""Learning ends if so many rounds have not halved the cost."""
_MOST_AUDITS, _AUDIT_PATIENCE = 10, 2
"""After the first number of audits, or if the second have not halved the cost, the estimate goes
ahead. Its interval allows for what is unexplained."""
_WORTH = 3.0
"""Learning goes on while the estimate would cost more than this many rounds."""
_AGEING = 1.15
"""The handicap of a network for each later round, since those have seen more of the states."""
_REHEARSAL = 2e6
"""Over the error, the nominal nanoseconds for which an audit tries the run itself. That is often
longer than the run, and so meets the replicates that the run would be too short for."""


@attrs.frozen(eq=False)
class Lesson:
    """The best network, some paths to the event, and whether its fit had not seen them."""

    verdict: TrialResult
    paths: Tracks
    is_audited: bool


def learn(
    kernel: fk.Pilot, scores: Scores, descent: Descent, rng: np.random.Generator, rival: float
) -> Lesson:
    """Learn from a search's paths, and audit on another's.

    If the audit finds what the fit missed, learn from both. If both agree that the fit is poor,
    begin another, since fits from different first weights end very differently.
    """
    error = kernel.rel_error
    lessons = list[Lesson]()
    training = None
    began = kernel.effort
    costs, leasts = list[float](), list[float]()
    for number in range(1, _MOST_AUDITS + 1):
        # The search comes first, since the rounds may use up all the time that there is.
        fresh = audit.searched(kernel, f"audit {number}", rng) if descent.is_thorough else None
        if lessons and lessons[-1].is_audited and not fresh:
            continue  # one search got through, so another may
        descents = [descent, fresh] if fresh else [descent]
        advance = functools.partial(_round, kernel, scores, descents, training, leasts, rival, rng)
        training = kernel.iterate(f"rounds {number}", advance, rng)
        descent = fresh or descent
        best = _best(training, error)
        window = attrs.evolve(
            best.window, centre=training.comparing.log_probability, copies=MOST_COPIES
        )
        rehearsed = _rehearsed(kernel, best, window, training.round_cost, rng)
        # An earlier audit stands only if these paths bear it out too.
        training.note(rehearsed)
        leasts = training.leasts
        verdicts = [x.against(leasts) for x in (*(each.verdict for each in lessons), rehearsed)]
        lessons = [_audited(kernel, each, descent, bool(fresh), rng) for each in verdicts]
        another = _WORTH * training.round_cost + descent.effort * len(descent.samples[-1])
        cost = min(lessons[-1].verdict.cost(error), rival)
        agrees = cost < 2 * best.cost(error) + another
        if (agrees and cost < another + _WORTH * (kernel.effort - began)) or kernel.time_left < 0:
            break
        costs.append(min(each.verdict.cost(error) for each in lessons))
        if min(costs[:-_AUDIT_PATIENCE], default=math.inf) <= 2 * min(costs[-_AUDIT_PATIENCE:]):
            break
        training = None if agrees else training
    return min(lessons, key=lambda each: each.verdict.cost(error))


def carried(
    kernel: fk.Pilot, network: ValueNetwork, descent: Descent, rng: np.random.Generator
) -> Lesson:
    """A network that was fitted to another problem, so that this search's paths can audit it."""
    stride = stride_for(length_of(kernel, descent.samples[-1]))
    window = Window(descent.log_probability, stride, FIRST_COPIES, LONGEST)
    # A poor network could make the window explode, so the first trial allows few copies.
    first = trials.tried(kernel, network, window, 0.0, rng)[0]
    lesson = _audited(kernel, first, descent, True, rng)
    if not first.has_hits:
        return lesson
    window = attrs.evolve(window, centre=lesson.verdict.log_probability, copies=MOST_COPIES)
    return _audited(kernel, _rehearsed(kernel, first, window, 0.0, rng), descent, True, rng)


def _round(
    kernel: fk.Pilot,
    scores: Scores,
    descents: list[Descent],
    earlier: Training | None,
    leasts: list[float],
    rival: float,
    rng: np.random.Generator,
    training: Training | None,
) -> Training | None:
    """The training after one more round, or None if no more would pay."""
    if training is None and earlier is None:
        return Training.begun(kernel, scores, descents, leasts, rng)
    if training is None:
        assert earlier is not None
        earlier.include(kernel, descents[0], rng)
        return earlier
    costs = [each.cost(kernel.rel_error) for each in training.verdicts]
    done = len(costs) - 1
    cost = _best(training, kernel.rel_error).cost(kernel.rel_error)
    # As in the ski rental, it stops once it has spent what it could still save.
    pays = training.round_cost * max(_WORTH, done) < cost < _WORTH * rival
    pays &= min(costs[:-_PATIENCE], default=math.inf) > 2 * min(costs)
    # A trial's verdict is sound only if the one before has told it where the answer is.
    pays |= (
        not all(each.has_hits for each in training.verdicts[1 - _FEWEST_ROUNDS :])
        and done < _PATIENCE
    )
    if kernel.time_left < 0 or done >= (_MOST_ROUNDS if pays else _FEWEST_ROUNDS):
        return None
    power = training.comparing.log_probability / math.log(10)
    kernel.report(f"learning: round {training.rounds + 1}, near 1e{power:.1f}")
    training.improve(kernel, rng)
    return training


def _best(training: Training, rel_error: float) -> TrialResult:
    costs = [each.cost(rel_error) / _AGEING**k for k, each in enumerate(training.verdicts)]
    return training.verdicts[np.argmin(costs)]


def _rehearsed(
    kernel: fk.Pilot,
    best: TrialResult,
    window: Window,
    round_cost: float,
    rng: np.random.Generator,
) -> TrialResult:
    """With replicates of the run itself. Its own trial was short, and was chosen for its luck."""
    budget = max(_REHEARSAL / kernel.rel_error, round_cost)
    return trials.tried(kernel, best.network, window, budget, rng)[0]


def _audited(
    kernel: fk.Pilot,
    verdict: TrialResult,
    descent: Descent,
    is_fresh: bool,
    rng: np.random.Generator,
) -> Lesson:
    twisted = kernel.twisted(verdict.network)
    window = verdict.window
    tapes = descent.for_audit(audit.paths_for(kernel.rel_error), rng)
    paths = Tracks.of(twisted, tapes, window.stride)
    log_sizes = audit.known(audit.log_sizes(twisted, window, paths, rng))
    verdict = attrs.evolve(verdict, log_sizes=np.append(verdict.log_sizes, log_sizes))
    return Lesson(verdict, paths, is_fresh and len(verdict.log_sizes) > 0)
