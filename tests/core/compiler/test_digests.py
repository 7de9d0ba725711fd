import enum
import functools
import operator
import types

import numpy as np
import pytest
from scipy import interpolate, stats

import fkrare as fk
from fkrare.compiler.digests import digest


def tuned(gain):
    class Model:
        _gain = gain

    return Model()


@pytest.mark.parametrize(
    "make",
    [
        range,
        slice,
        operator.itemgetter,
        tuned,
        stats.norm,
        lambda k: np.full(3, k).dot,
        lambda k: functools.cache(lambda x: k * x),
        lambda k: np.vectorize(lambda x: k * x),
        lambda k: functools.partial(max, k),
        lambda k: np.frompyfunc(lambda x: k * x, 1, 1),
        lambda k: functools.singledispatch(lambda x: k * x),
        lambda k: enum.Enum("Speed", {"FAST": k}),
        lambda k: types.MappingProxyType({"rate": k}),
        lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 0]),
        lambda k: {"table": np.arange(10_000) == 5000 + k},
    ],
)
def test_a_digest_follows_what_a_function_refers_to_and_nothing_else(make):
    def of(k):
        value = make(k)
        return digest(lambda x: (value, x))

    first = of(1)
    np.random.random()  # noqa: NPY002
    assert first == of(1) != of(2)


def test_a_formula_for_several_numbers_has_one():
    sums, gaps = (fk.Formula.of(lambda x, k=k: [x[0] + k * x[1], x[0]], (2,)) for k in (1, -1))
    assert digest(sums) != digest(gaps)


def test_a_set_that_leads_back_to_itself_has_one():
    def of(k):
        listeners = set()
        listeners.add(lambda: (listeners, k))
        return digest(listeners)

    assert of(1) == of(1) != of(2)
