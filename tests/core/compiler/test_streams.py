import numpy as np
import pytest
from scipy import stats

from fkrare.compiler.code.streams import SEED_WORDS, STREAMS
from stepping import after_one_step, chain_kernel, ends

MASK = 2**64 - 1
LAWS = {"random": stats.uniform, "standard_normal": stats.norm, "standard_exponential": stats.expon}


def xoshiro(state):
    def rotate(word, places):
        return (word << places | word >> (64 - places)) & MASK

    s = [int(word) for word in state]
    while True:
        yield (rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK
        shifted = (s[1] << 17) & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)


def test_the_reference_generator_gives_the_published_sequence():
    words = xoshiro([1, 2, 3, 4])
    assert [next(words) for _ in range(3)] == [41943041, 58720359, 3588806011781223]


class Seeded:
    """Hands the lanes a chosen state."""

    def __init__(self, state):
        self.state = state

    def integers(self, *args, **kwargs):
        return self.state


def draws_and_words(method, state, count=3):
    kernel = chain_kernel(lambda x, rng: getattr(rng, method)(count), np.zeros(count))
    particles = kernel.start(2 * STREAMS, np.random.default_rng(0))
    draws = kernel.advance(particles, np.inf, Seeded(state)).states
    streams = [xoshiro(column) for column in state.reshape(4, STREAMS).T]
    words = np.array([[next(each) for _ in range(2 * count)] for each in streams], dtype=np.uint64)
    return draws, words[:, 0::2], words[:, 1::2]


def unit(words):
    return ((words >> np.uint64(12)) + 0.5) / 2.0**52


def test_uniforms_are_the_words_of_xoshiro(rng):
    draws, first, second = draws_and_words(
        "random", rng.integers(2**64, size=SEED_WORDS, dtype="u8")
    )
    np.testing.assert_array_equal(draws, unit(np.vstack([first, second])))


@pytest.mark.parametrize("bits", [3, 20, 30, 40, 64])
def test_normals_are_box_muller_to_round_off_far_into_the_tail(bits, rng):
    # A state of few bits gives small words, and so radii up to the largest possible.
    state = rng.integers(2**bits, size=SEED_WORDS, dtype="u8")
    draws, first, second = draws_and_words("standard_normal", state)
    radius = stats.chi(2).isf(unit(first)) * np.where(second % np.uint64(2), -1, 1)
    angle = np.pi * (unit(second) - 0.5)
    expected = np.vstack([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(draws, expected, rtol=0, atol=2e-14)


@pytest.mark.parametrize("method", LAWS)
def test_draws_follow_their_law(method):
    draws = after_one_step(lambda x, rng: getattr(rng, method)(), 0.0, 1_000_000)
    assert stats.kstest(draws, LAWS[method].cdf).pvalue > 1e-4


@pytest.mark.study
@pytest.mark.parametrize(
    ("method", "sign", "tail"),
    [("standard_normal", 1, 4.2), ("standard_normal", -1, 4.2), ("standard_exponential", 1, 11.0)],
)
def test_tails_have_their_mass(method, sign, tail):
    steps, paths = 1_000_000, 512
    kernel = chain_kernel(lambda x, rng: x + (sign * getattr(rng, method)() > tail), 0.0, steps)
    expected = steps * paths * LAWS[method].sf(tail)
    assert expected > 80**2
    assert abs(ends(kernel, paths).states.sum() - expected) < 4 * np.sqrt(expected)


def test_draws_are_independent_across_lanes_and_within_a_step():
    def step(x, rng):
        return rng.standard_normal(), rng.standard_normal(), rng.random(), rng.exponential()

    blocks = after_one_step(step, np.zeros(4), 2 * STREAMS * 40_000).reshape(40_000, -1)
    for values in (blocks, blocks**2):
        correlations = np.corrcoef(values.T)[np.triu_indices(values.shape[1], 1)]
        assert np.abs(correlations).max() < 4.8 / np.sqrt(len(values))  # the largest of 2016


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda x, rng: rng.normal(x, 2.0), stats.norm(3, 2)),
        (lambda x, rng: rng.normal(0, x, size=2).sum(), stats.norm(0, 18**0.5)),
        (lambda x, rng: rng.normal([1, 2]) @ [1, -1], stats.norm(-1, 2**0.5)),
        (lambda x, rng: rng.uniform(-1, x), stats.uniform(-1, 4)),
        (lambda x, rng: rng.exponential(x), stats.expon(scale=3)),
        (lambda x, rng: rng.lognormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (lambda x, rng: rng.gamma(x, 2.0), stats.gamma(3, scale=2)),
    ],
)
def test_continuous_methods_of_the_generator(draw, law):
    assert stats.kstest(after_one_step(draw, 3.0, 200_000), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("draw", "chances"),
    [
        (lambda x, rng: rng.integers(3), {0: 1, 1: 1, 2: 1}),
        (lambda x, rng: rng.integers(-1, 1, endpoint=True), {-1: 1, 0: 1, 1: 1}),
        (lambda x, rng: rng.choice([-1, 1]), {-1: 1, 1: 1}),
        (lambda x, rng: rng.choice([4, 5, 6, 7], p=[x / 4, 0, 0.15, 0.1]), {4: 15, 6: 3, 7: 2}),
        (lambda x, rng: rng.choice([(1, 2), (3, 4)]).sum(), {3: 1, 7: 1}),
        (lambda x, rng: rng.binomial(2, 0.5), {0: 1, 1: 2, 2: 1}),
        (lambda x, rng: (rng.random() < 0.5 and rng.random() < 0.5) + 2 * (rng.random() < 0.5),
         {0: 3, 1: 1, 2: 3, 3: 1}),
    ],
)  # fmt: skip
def test_discrete_methods_of_the_generator(draw, chances):
    values, counts = np.unique(after_one_step(draw, 3.0, 200_000), return_counts=True)
    assert values.tolist() == list(chances)
    expected = np.array(list(chances.values())) / sum(chances.values()) * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > 1e-4
