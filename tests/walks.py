"""The one random walk that tests use when any problem will do. `answers.ruin` has its answer."""

import fkrare as fk


def move(rng, up):
    return 1 if rng.random() < up else -1


def at(state):
    return state["at"]


def between(chain, start, top, height=None):
    """The event that the height gets to `top` before 0."""
    return fk.Problem(chain, start=start, reach=fk.Above(top, height), before=fk.Below(0, height))


def walk(up, top):
    """It is compiled."""
    return between(fk.Chain(lambda x, rng: x + move(rng, up)), 1, top)


def walk_of_dicts(up, top, start=None):
    """It runs in Python, as a simulator does."""
    chain = fk.Chain(lambda x, rng: {"at": x["at"] + move(rng, up)})
    return between(chain, start or {"at": 1}, top, at)
