"""Problems that were drawn at random, with no options."""

import pytest
from random_problems import FAMILIES, draw

from answers import ROUGH, assert_estimates


@pytest.mark.parametrize("number", [0, *(pytest.param(k, marks=pytest.mark.study) for k in (1, 2))])
@pytest.mark.parametrize("name", FAMILIES)
def test_it_is_right_with_no_warning(name, number):
    problem, answer = draw(name, number)
    assert_estimates(answer, problem, precision=ROUGH)
