"""A kind of process that fkrare has never heard of, and what the bundled ones declare."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates


@attrs.frozen
class Counter(fk.Process):
    """A Poisson process of the rate 1, which starts again from 0 at the rate `wipe`."""

    wipe: float = 0.0
    piecewise_constant = True

    def functions(self):
        return {}

    def dynamics(self):
        return fk.Dynamics(transition=self.transition, names=("count",))

    def transition(self, here):
        end = here.deadline
        arrival = here.time + here.rng.standard_exponential() / (1 + self.wipe)
        landing = np.where(here.rng.random() * (1 + self.wipe) <= 1, here.state + 1, 0.0)
        return fk.Move(np.where(arrival < end, landing, here.state), np.minimum(arrival, end))


@pytest.mark.parametrize("algorithm", ["auto", "restart", "learned"])
def test_a_declared_transition_is_all_that_a_new_process_needs(algorithm):
    problem = fk.Problem(Counter(), start=0, reach=fk.Above(12), horizon=2)
    result = assert_estimates(stats.poisson.sf(11, 2), problem, algorithm, "auto", 0.02)
    assert result.names == ("count",)


def test_it_has_a_steady_state():
    question = fk.SteadyState(Counter(wipe=1.0), start=0, inside=fk.Above(15))
    result = fk.estimate(question, rel_error=0.02, rng=1)
    assert abs(result.value - 2.0**-15) <= 4 * result.std_error <= 0.1 * 2.0**-15


def test_it_is_seen_at_the_times_asked_for():
    counts = fk.simulate(Counter(), start=0, times=[0.5, 2], paths=10_000, rng=1)
    assert abs(counts.mean(axis=0) - [0.5, 2]).max() <= 4 * math.sqrt(2 / 10_000)


def process_with(transition):
    members = {"functions": lambda _: {}, "dynamics": lambda _: fk.Dynamics(transition=transition)}
    return type("Mine", (fk.Process,), members)()


FOREIGN = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda here: fk.Move(here.state + here.rng.normal(), here.time + 0.7), "here.deadline"),
        (lambda here: fk.Move(here.state, here.rng.random() / 4), "back in time"),
        (lambda here: fk.Move(here.state + FOREIGN.normal(), here.time + 1), "here.rng"),
        (lambda here: (here.state, here.time + 1), "must return an fk.Move"),
        (lambda here: fk.Move(math.exp(here.state), here.time + 1), "Mine cannot be traced"),
    ],
)
def test_a_usual_mistake_in_a_transition_is_named(transition, message):
    problem = fk.Problem(process_with(transition), start=0.0, reach=fk.Above(3), horizon=2)
    with pytest.raises(fk.ProblemError, match=message):
        fk.estimate(problem, "monte-carlo", replicates=100, rng=1)


def test_a_class_that_type_made_is_known_by_its_code():
    def made(size):
        class Step:
            def __call__(self, here):
                return fk.Move(here.state + size * here.rng.normal(), here.time + 1)

        problem = fk.Problem(process_with(Step()), start=0.0, reach=fk.Above(1), horizon=2)
        return fk.estimate(problem, "monte-carlo", replicates=500, rng=size)

    with pytest.raises(fk.OptionError, match="different problems"):
        fk.merge(made(1), made(2))


def test_terms_that_no_backend_could_honour_are_refused():
    motion = fk.Diffusion(0.0, 1.0).dynamics().diffusion
    with pytest.raises(fk.ProblemError, match="only one of"):
        fk.Dynamics(diffusion=motion, transition=Counter().transition)
    with pytest.raises(fk.ProblemError, match="resets with jumps"):
        fk.Dynamics(diffusion=motion, resets=(fk.Reset(0, at=1),))


@pytest.mark.parametrize(
    ("noise", "shape", "expected"),
    [
        (2.0, (), [[2]]),
        ([1.0, 3.0], (2,), [[1, 0], [0, 3]]),
        ([[1.0], [3.0]], (2,), [[1], [3]]),
        ([[1.0], [3.0]], (2, 1), [[1, 0], [0, 3]]),
    ],
)
def test_each_form_of_noise_as_a_matrix(noise, shape, expected):
    assert fk.DiffusionTerm.as_matrix(np.array(noise), shape).tolist() == expected


@attrs.frozen
class Claims(fk.Process):
    """It leaps by an exponential amount at the rate 2."""

    def functions(self):
        return {}

    def dynamics(self):
        return fk.Dynamics(transition=self.transition)

    def transition(self, here):
        arrival = here.time + here.rng.standard_exponential() / 2
        claim = np.where(arrival < here.deadline, here.rng.standard_exponential(), 0.0)
        return fk.Move(here.state + claim, np.minimum(arrival, here.deadline))


def test_its_leaps_are_twisted():
    problem = fk.Problem(Claims(), start=0.0, reach=fk.Above(35), horizon=1)
    counts = np.arange(1, 100)
    answer = stats.poisson.pmf(counts, 2) @ stats.gamma.sf(35, counts)
    assert assert_estimates(answer, problem, "learned").work < 2e7
