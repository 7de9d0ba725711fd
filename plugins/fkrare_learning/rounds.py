"""How long to go on learning, and the audit that decides whether it is enough."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_cooling import Descent, descend
from fkrare_learning.scores import Scores
from fkrare_learning.training import Training, Verdict

_MOST_ROUNDS, _MOST_AUDITS = 40, 3
"""The most rounds before an audit, and the most audits."""
_WORTH = 3.0
"""Learning goes on while the estimate would cost more than this many rounds."""
_AGEING = 1.15
"""The handicap of a network for each later round, since those have seen more of the states."""


def learn(kernel: fk.Kernel, scores: Scores, descent: Descent, rng: np.random.Generator) -> Verdict:
    """The network that did best on paths that its fit had not seen."""
    training, audited = Training(kernel, scores, descent, rng), list[Verdict]()
    for number in range(_MOST_AUDITS):
        try:
            fresh = descend(kernel, rng, f"audit {number + 1}")
        except fk.SimulationError:
            if not audited:
                raise
            break
        began = kernel.effort
        best = _trained(kernel, training)
        verdict = training.audited(best, fresh)
        # An earlier audit stands only if these paths bear it out too.
        audited = [training.audited(each, fresh, each.sizes) for each in audited] + [verdict]
        if (
            verdict.cost
            < 2 * best.cost + _WORTH * training.round_cost + fresh.effort * len(fresh.samples[-1])
            or kernel.time_left < 0
        ):
            break
        training.include(fresh)
    return min(audited, key=lambda each: each.cost)


def _trained(kernel: fk.Kernel, training: Training) -> Verdict:
    verdicts, spent = list[Verdict](), 0.0
    for _ in range(_MOST_ROUNDS):
        verdicts.append(training.judge())
        best = verdicts[np.argmin([each.cost / _AGEING**k for k, each in enumerate(verdicts)])]
        kernel.report(
            f"learning: round {training.rounds}, near 1e{training.log_probability / math.log(10):.1f}"
        )
        spent += training.round_cost
        if (
            len(verdicts) > 2 and best.cost < max(_WORTH * training.round_cost, spent * 0.5)
        ) or kernel.time_left < 0:
            break
        training.improve()
    return best
