"""An answer that is a smooth function of a fixed set of means."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from fkrare.contracts.question import Question
from fkrare.errors import OptionError
from fkrare.problems.problem import Problem
from fkrare.questions.parts import (
    Part,
    Plan,
    Progress,
    Quota,
    first_sentence,
    freedom_of,
    more,
    neediest,
)
from fkrare.results.readout import Readout, Unseen
from fkrare.results.uncertainty import Measurement, exponential
from fkrare.typing import Floats

_LOG_STEP = 1e-5
"""The step of the forward differences, in the logs of the means. They only weight errors, so a few
digits are enough."""


class Combination(Plan):
    """Errors are by the delta method, and the work is shared by Neyman's allocation."""

    def __init__(self, question: Question, found: Mapping[str, Floats]) -> None:
        self._question = question
        self._found = found
        given = cast(list[Problem | Part], list(question.parts(found)))  # checked below
        if not given or not all(isinstance(each, Problem | Part) for each in given):
            raise OptionError(f"{type(question).__name__}.parts must give one or more fk.Problem.")
        self._parts = [each if isinstance(each, Part) else Part(each) for each in given]
        # A question gets the parts' estimates first, and then all their other numbers.
        ends = len(given) + np.cumsum([each.others for each in self._parts])
        self._places = [
            np.array([k, *range(end - part.others, end)])
            for k, (part, end) in enumerate(zip(self._parts, ends, strict=True))
        ]

    def part(self, key: float, known: Mapping[float, Progress]) -> Part:
        return self._parts[int(key)]

    def next_quota(self, known: Mapping[float, Progress], aim: float) -> Quota | None:
        if len(known) < len(self._parts):
            # The plain parts are quick, and with them there is an answer if time runs out.
            waiting = (k for k in range(len(self._parts)) if k not in known)
            return Quota(float(min(waiting, key=lambda k: not self._parts[k].plain)))
        parts = [known[key] for key in sorted(known)]
        if (needed := neediest(self._variances(parts)[0], parts, aim)) is None:
            return None
        return more(float(needed[0]), parts[needed[0]], needed[1])

    def reading(self, known: Mapping[float, Progress]) -> Readout | None:
        if len(known) < len(self._parts):
            return None
        parts = [known[key] for key in sorted(known)]
        question = self._question
        logs = self._log_means(parts)
        variances = self._variances(parts)
        values = question.log_values(self._found, logs)
        (name, centre), *others = values.items()
        if math.isnan(centre):
            raise OptionError(
                f"{type(question).__name__}.log_values gave NaN from the logs {logs}."
            )
        spread, *errors = np.sqrt(variances.sum(axis=1)).tolist()
        spread = spread if math.isfinite(centre) else math.inf
        # The main part is the one, run by the algorithm if any is, that the answer depends on most.
        ranks = [
            (progress.replicates > 0, not part.plain, abs(derivative))
            for part, progress, derivative in zip(
                self._parts, parts, self._jacobian(logs)[0], strict=False
            )
        ]
        failures = dict.fromkeys(first_sentence(each.failure) for each in parts if each.failure)
        return Readout(
            name=name,
            centre=float(centre),
            spread=spread,
            freedom=freedom_of(variances[0], [each.freedom for each in parts]),
            rel_error=spread,
            log_probability=float(centre) if question.is_probability else None,
            main=float(ranks.index(max(ranks))),
            quantities={
                other: Measurement(exponential(log), error and exponential(log) * error)
                for (other, log), error in zip(others, errors, strict=True)
                if math.isfinite(log)
            },
            unseen=self._unseen(parts),
            notes=question.notes(self._found, logs),
            warnings=(
                *question.doubts(self._found),
                *(f"A part of the answer was taken to be 0, and may not be. {x}" for x in failures),
            ),
        )

    def _unseen(self, parts: list[Progress]) -> Unseen | None:
        if all(each.shortfall is None for each in parts):
            return None
        slopes = self._jacobian(self._log_means(parts))[0]
        pairs = zip(self._places, parts, strict=True)
        shifts = np.array([slopes[places].sum() * (x.shortfall or 0.0) for places, x in pairs])
        return Unseen(*(math.hypot(*x) for x in (shifts, shifts[shifts < 0], shifts[shifts > 0])))

    def _log_means(self, parts: list[Progress]) -> Floats:
        logs = np.full(sum(map(len, self._places)), -math.inf)
        for places, each in zip(self._places, parts, strict=True):
            logs[places] = each.log_means
        return logs

    def _jacobian(self, logs: Floats) -> Floats:
        """The derivatives of the values' logs in the means' logs, of shape (values, means)."""
        values = self._question.log_values(self._found, logs)
        shifted = [
            self._question.log_values(self._found, x) for x in logs + _LOG_STEP * np.eye(len(logs))
        ]
        return np.array(
            [
                [
                    (each.get(name, log) - log) / _LOG_STEP if math.isfinite(log) else 0
                    for each in shifted
                ]
                for name, log in values.items()
            ]
        )

    def _variances(self, parts: list[Progress]) -> Floats:
        """What each part adds to the variance of each value's log: (values, parts)."""
        jacobian = self._jacobian(self._log_means(parts))
        columns = [
            np.einsum("vi,ij,vj->v", jacobian[:, places], each.covariance, jacobian[:, places])
            for places, each in zip(self._places, parts, strict=True)
        ]
        return np.asarray(np.maximum(np.transpose(columns), 0.0))
