"""Small random models in PRISM's language, with answers from a matrix that is built by hand.

Each has three modules that share a global variable and two actions. Several commands may be
enabled at once, and some states are deadlocks.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

TOP = 2
"""Each variable runs from 0 to this."""
NAMES = "x", "y", "z", "g"
TIME, STEPS = 0.7, 6


class Piece(NamedTuple):
    """An expression as a file has it, and as a function of the variables by name."""

    text: str
    value: object


class Command(NamedTuple):
    action: str
    guard: Piece
    branches: list
    """Each is a weight, and by name the new values."""


class Drawn(NamedTuple):
    is_continuous: bool
    modules: list
    target: Piece
    staying: Piece


def comparison(rng):
    name, other = rng.choice(NAMES, 2, replace=False)
    level = int(rng.integers(TOP + 1))
    return [
        Piece(f"{name}<={level}", lambda s: s[name] <= level),
        Piece(f"{name}!={level}", lambda s: s[name] != level),
        Piece(f"{name}+{other}>={level}", lambda s: s[name] + s[other] >= level),
        Piece(f"!({name}>{other})", lambda s: s[name] <= s[other]),
    ][rng.integers(4)]


def condition(rng):
    a, b = comparison(rng), comparison(rng)
    return [
        a,
        Piece(f"{a.text} & {b.text}", lambda s: a.value(s) and b.value(s)),
        Piece(f"{a.text} | {b.text}", lambda s: a.value(s) or b.value(s)),
        Piece(f"({a.text}) => ({b.text})", lambda s: not a.value(s) or b.value(s)),
    ][rng.integers(4)]


def update(name, rng):
    other, test = rng.choice(NAMES), comparison(rng)
    return [
        Piece(f"min({name}+1,{TOP})", lambda s: min(s[name] + 1, TOP)),
        Piece(f"max({name}-1,0)", lambda s: max(s[name] - 1, 0)),
        Piece(f"mod({name}+{other}+1,{TOP + 1})", lambda s: (s[name] + s[other] + 1) % (TOP + 1)),
        Piece(f"{test.text} ? {TOP} : {other}", lambda s: TOP if test.value(s) else s[other]),
    ][rng.integers(4)]


def command(own, is_continuous, rng):
    action = str(rng.choice(["", "", "a", "b"]))
    sixteenths = 1 + rng.multinomial(13, np.ones(count := rng.integers(1, 4)) / count)
    weights = sixteenths / (4 if is_continuous else sixteenths.sum())
    written = [own, "g"] if not action and rng.random() < 0.5 else [own]
    branches = [(float(x), {name: update(name, rng) for name in written}) for x in weights]
    return Command(action, condition(rng), branches)


def drawn(number):
    """The odd ones are in continuous time."""
    rng = np.random.default_rng(number)
    modules = [[command(own, number % 2, rng) for _ in range(3)] for own in NAMES[:3]]
    first, second = rng.choice(NAMES, 2, replace=False)
    target = Piece(f"{first}={TOP} & {second}>0", lambda s: s[first] == TOP and s[second] > 0)
    return Drawn(bool(number % 2), modules, target, condition(rng))


def text_of(model):
    lines = ["ctmc" if model.is_continuous else "dtmc", f"global g : [0..{TOP}];"]
    for own, commands in zip(NAMES, model.modules, strict=False):
        lines += [f"module of_{own}", f"  {own} : [0..{TOP}] init 0;"]
        for each in commands:
            branches = (
                f"{weight!r} : " + " & ".join(f"({k}'={x.text})" for k, x in values.items())
                for weight, values in each.branches
            )
            lines.append(f"  [{each.action}] {each.guard.text} -> {' + '.join(branches)};")
        lines.append("endmodule")
    return "\n".join(lines)


def properties_of(model):
    target, staying = f"({model.target.text})", f"({model.staying.text})"
    bound = TIME if model.is_continuous else STEPS
    return {
        "ever": f"P=? [ F {target} ]",
        "until": f"P=? [ {staying} U {target} ]",
        "bounded": f"P=? [ {staying} U<={bound} {target} ]",
        "instant": f"P=? [ F[{bound},{bound}] {target} ]",
        "steady": f"S=? [ {target} ]",
        "time": f"T=? [ F {target} ]",
    }


def moves(model, state):
    """Each is the commands that are taken together."""
    for action in ("", "a", "b"):
        groups = [[x for x in each if x.action == action] for each in model.modules]
        enabled = [[x for x in each if x.guard.value(state)] for each in groups if each]
        if not action:
            yield from ((x,) for each in enabled for x in each)
        elif enabled:
            yield from itertools.product(*enabled)


def answers_of(model):
    states = [dict(zip(NAMES, x, strict=True)) for x in itertools.product(range(TOP + 1), repeat=4)]
    weights = np.zeros((len(states), len(states)))
    for row, state in zip(weights, states, strict=True):
        for move in moves(model, state):
            for parts in itertools.product(*(each.branches for each in move)):
                new = {k: x.value(state) for _, values in parts for k, x in values.items()}
                row[states.index(state | new)] += math.prod(weight for weight, _ in parts)
    totals = weights.sum(axis=1)
    if not model.is_continuous:
        weights /= np.where(totals > 0, totals, 1)[:, np.newaxis]
    rates = weights - np.diag(weights.sum(axis=1))
    target, staying = (
        np.array([x.value(s) for s in states]) for x in (model.target, model.staying)
    )

    def after(generator):
        if model.is_continuous:
            return linalg.expm(TIME * generator)[0] @ target
        return np.linalg.matrix_power(np.eye(len(states)) + generator, STEPS)[0] @ target

    def limit(generator):
        """The law in the long run, from each state, by squaring a lazy step."""
        step = np.eye(len(states)) + generator / (1 + abs(generator).max())
        for _ in range(60):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
        return step

    stopped, ended = (rates * each[:, np.newaxis] for each in (~target, staying & ~target))
    chances = limit(stopped) @ target
    inner = np.flatnonzero(~target & (chances > 1 - 1e-12))
    times = np.full(len(states), math.inf)
    times[inner] = np.linalg.solve(-rates[np.ix_(inner, inner)], np.ones(len(inner)))
    return {
        "ever": chances[0],
        "until": limit(ended)[0] @ target,
        "bounded": after(ended),
        "instant": after(rates),
        "steady": limit(rates)[0] @ target,
        "time": times[0],
    }
