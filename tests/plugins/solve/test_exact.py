"""Small random chains whose rates span 1e-12 to 1e6, against rational arithmetic."""

import decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fkrare as fk

SIZE = 6
RATES = st.lists(
    st.one_of(st.just(0.0), st.floats(-12, 6).map(lambda power: 10.0**power)),
    min_size=SIZE * SIZE,
    max_size=SIZE * SIZE,
).map(lambda rates: np.reshape(rates, (SIZE, SIZE)) * (1 - np.eye(SIZE)))
JUMPS, TARGET = np.arange(1 - SIZE, SIZE), fk.Above(SIZE - 1)


def process_of(rates):
    table = np.array(
        [[rates[x, x + j] if 0 <= x + j < SIZE else 0 for j in JUMPS] for x in range(SIZE)]
    )
    return fk.JumpProcess(JUMPS, lambda x: table[x])


def reachable(rates, start, stops=()):
    found, pending = {start}, [start]
    while pending:
        if (state := pending.pop()) not in stops:
            pending += (new := set(np.flatnonzero(rates[state]).tolist()) - found)
            found |= new
    return found


def integrals(rates, states, sources):
    """From each of those states, the integral of the source until a path leaves them."""
    rows = [
        [(sum(map(Fraction, rates[x])) if x == y else -Fraction(rates[x, y])) for y in states]
        + [Fraction(sources(x))]
        for x in states
    ]
    for k, row in enumerate(rows):
        row[:] = [each / row[k] for each in row]
        for other in rows[:k] + rows[k + 1 :]:
            other[:] = [a - other[k] * b for a, b in zip(other, row, strict=True)]
    return {x: row[-1] for x, row in zip(states, rows, strict=True)}


def chance_of(rates, start, goals, stops=()):
    if start in goals:
        return Fraction(1)
    ends = {*goals, *stops}
    states = [x for x in range(SIZE) if x not in ends and reachable(rates, x, ends) & goals]
    return integrals(rates, states, lambda x: sum(Fraction(rates[x, y]) for y in goals)).get(
        start, 0
    )


def assert_brackets(result, answer):
    interval = result.confidence_interval()
    assert result.solved.is_proved
    assert result.rel_error < 1e-6
    with decimal.localcontext(prec=40):
        log = (decimal.Decimal(answer.numerator) / answer.denominator).ln()
    assert interval.log_low <= log <= interval.log_high


@given(RATES)
def test_the_chance_of_one_end_before_the_other(rates):
    problem = fk.Problem(process_of(rates), start=1, reach=TARGET, before=fk.Below(0))
    assert_brackets(fk.estimate(problem, "solve", hits=1), chance_of(rates, 1, {SIZE - 1}, {0}))


@given(RATES)
def test_the_mean_time(rates):
    question = fk.FirstPassage(process_of(rates), start=0, reach=TARGET)
    states = sorted(reachable(rates, 0, {SIZE - 1}) - {SIZE - 1})
    if all(SIZE - 1 in reachable(rates, x) for x in states):
        assert_brackets(
            fk.estimate(question, "solve", hits=1), integrals(rates, states, lambda x: 1)[0]
        )
    else:
        with pytest.raises(fk.SimulationError, match="mean time is infinite"):
            fk.estimate(question, "solve")


@given(RATES, st.integers(0, 2**32))
def test_the_fraction_of_time_with_any_closed_classes(rates, seed):
    rates = rates * (np.random.default_rng(seed).random(rates.shape) < 0.6)
    onward, answer = [reachable(rates, x) for x in range(SIZE)], 0
    for own in {
        frozenset(each) for x, each in enumerate(onward) if all(x in onward[y] for y in each)
    }:
        home, *others = sorted(own)

        def per_cycle(source, home=home, others=others):
            totals = integrals(rates, others, source)
            return source(home) + sum(Fraction(rates[home, x]) * totals[x] for x in others)

        answer += (
            chance_of(rates, 0, own)
            * Fraction(per_cycle(lambda x: 1 * (x >= 4)))
            / per_cycle(lambda x: 1)
        )
    question = fk.SteadyState(process_of(rates), start=0, inside=fk.Above(4))
    assert_brackets(fk.estimate(question, "solve", hits=1), answer)


def transient(rates, time):
    """The matrix exponential, by 120 squarings in 300 digits."""
    with decimal.localcontext(prec=300, Emin=-(10**9)):
        step = np.vectorize(decimal.Decimal)(rates) * decimal.Decimal(time) / 2**120
        step -= np.diag(step.sum(axis=1))
        whole = term = np.eye(SIZE, dtype=int).astype(object)
        for order in range(1, 12):
            term = term @ step / order
            whole = whole + term
        for _ in range(120):
            whole = whole @ whole
        return whole


@given(RATES, st.floats(-6, 12), st.booleans())
def test_a_horizon_of_up_to_1e18_holding_times(rates, power, at_horizon):
    event = {"horizon": 10.0**power, "at_horizon": at_horizon, "before": fk.Below(0)}
    stopped = rates * np.array([0, 1, 1, 1, 1, at_horizon])[:, np.newaxis]
    answer = transient(stopped, 10.0**power)[1, -1]
    assume(answer > decimal.Decimal("1e-1000") or SIZE - 1 not in reachable(stopped, 1))
    problem = fk.Problem(process_of(rates), start=1, reach=TARGET, **event)
    assert_brackets(fk.estimate(problem, "solve", hits=1), Fraction(answer))


@given(RATES, st.integers(0, 40), st.booleans())
def test_a_chain_by_its_steps(rates, steps, at_horizon):
    chances = rates / 2**23 + np.diag(1 - rates.sum(axis=1) / 2**23)
    chain = fk.Chain(lambda x, rng: rng.choice(SIZE, p=chances[x]))
    problem = fk.Problem(chain, start=0, reach=TARGET, horizon=steps, at_horizon=at_horizon)
    result, exact = fk.estimate(problem, "solve", hits=1), np.vectorize(Fraction)(chances)
    if not at_horizon:
        exact[-1] = np.eye(SIZE, dtype=int)[-1].tolist()
    answer = Fraction(np.linalg.matrix_power(exact, steps)[0, -1])
    assert_brackets(result, answer)
