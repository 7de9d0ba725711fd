"""Small random functions made of the idioms that run in the lanes, as Python source."""

import math

import numba
import numpy as np
from scipy import special

STARTS = {
    "float": 0.5,
    "integer": 2,
    "vector": (0.5, -1.0, 2.0),
    "counts": (1, 0, 3),
    "long vector": tuple(np.linspace(-2, 2.75, 20)),
}
SCOPE = {
    "math": math,
    "np": np,
    "special": special,
    "TABLE": np.array([0.5, -1.25, 3.0, 0.1, 2.0, 7.0]),
    "COUNTS": np.array([2, 0, -1, 5, 3, 1]),
    "LIST": [1, 0.25, -2, 4.0, 0, 3],
    "PAIRS": [(0, 1.5), (2, -1.0), (1, 0.0)],
    "MATRIX": np.array([[0.5, 0.5, 0.0], [0.25, 0.25, 0.5], [0.0, 0.0, 1.0]]),
    "RATES": {0: 0.5, 1: 2, 2: -1.5},
    "halved": numba.njit("int64(float64)")(lambda value: value / 2),
}
# In a template, {r} is a real, {i} an integer, {b} a truth value and {v} an array like the state.
REALS = """
{r} + {r}; {r} - {r}; {r} * {r}; {r} / {r}; {r} // {r}; {r} % {r}; -{r}; abs({r}); {r} ** 2
{r} ** 3; abs({r}) ** 0.3; {r} ** {i}; 2.0 ** min({r}, 9); {i} / 4; float({i}); {r} * {b}; {r} + {i}
{r} if {b} else {r}; {r} or {r}; {b} and {r}; min({r}, {r}); max({r}, {i}, {r}); max(0, {r})
math.exp(min({r}, 20)); math.log({r}); math.log(abs({r}) + 1, 10); math.sqrt({r}); math.sin({r})
math.tanh({r}); math.atan2({r}, {r}); math.copysign({r}, {r}); math.fmod({r}, 0.7); math.erf({r})
math.log1p(abs({r})); math.pow({r}, {i}); math.acos({r}); math.fabs({r}); round({r}, 2)
np.exp(min({r}, 20)); np.log(abs({r}) + 0.5); np.sqrt({r}); np.cos({r}); np.sign({r}); np.floor({r})
np.maximum({r}, {r}); np.fmin({r}, {r}); np.clip({r}, -1, {r}); np.heaviside({r}, 0.5)
np.round({r}, 1); np.nan_to_num(np.float64({r}) / {r}); float(np.where({b}, {r}, {r}))
np.logaddexp({r}, 1); special.expit({r}); special.ndtr({r}); special.gammaln(abs({r}) + 1)
np.polyval([0.5, -1, 2], {r}); np.interp({r}, [-1, 0, 0.5, 2], [3, 1, 1, -2]); TABLE[{i} % 6]
TABLE[{i}]; LIST[{i} % 6]; LIST[{i}]; MATRIX[{i} % 3, {i} % 3]; MATRIX[{i} % 3][1]
PAIRS[{i} % 3][1]; RATES[{i} % 3]; RATES.get({i}, 4.5); ({r}, {r})[{i} % 2]; [{r}, {r}][bool({b})]
sorted([{r}, {r}, {r}])[1]; divmod({r}, 0.75)[1]; {v}[0]; {v}[-1]; {v}[{i} % 3]; {v}.sum(); sum({v})
{v}.mean(); {v}.max(); min({v}); np.ptp({v}); np.sum({v}[1:] * {r}); TABLE[:{i}].sum()
w[w > {r}].sum(); {v}.std(); np.linalg.norm({v}); np.cumsum({v})[1]
sum(k * {r} for k in range({i} % 4)); max(e for e in {v}); sum(e for e in {v} if e > {r})
sum([e for e in {v} if e < {r}]); math.prod([{r}, {r}]); (lambda a, b=2: a * b)({r})
np.sort({v}[:3])[1]
"""
INTEGERS = """
{i} + {i}; {i} - {i}; {i} * {i}; {i} // {i}; {i} % {i}; -{i}; abs({i}); {i} ** 2; 2 ** ({i} % 70)
{i} & {i}; {i} | 5; {i} ^ {i}; {i} << 2; {i} >> 1; ~{i}; {i} * 123456789123 * {i} % 1000; int({r})
round({r}); math.floor({r}); math.ceil({r}); int({b}); {i} + {b}; min({i}, {i}); max({i}, 1)
{i} if {b} else {i}; COUNTS[{i} % 6]; PAIRS[{i} % 3][0]; np.argmax({v}); np.count_nonzero({v} > {r})
({v} > {r}).sum(); len(w[w < {r}]); np.searchsorted([-1, 0, 0.5, 2], {r}); {v}.astype(int)[1]
math.floor(math.log(abs({i}) + 1) / math.log(2)); math.comb({i} % 7, 2)
len([e for e in {v} if e > 0])
"""
TRUTHS = """
{r} < {r}; {r} >= {i}; {i} == {i}; {i} != {i}; 0 < {r} <= {r}; not {b}; {b} and {b}; {b} or {b}
{b} & {b}; {b} | {b}; {b} ^ {b}; {b} == {b}; bool({r}); {i} in (0, 2, 5); {i} not in RATES
({r} > 0) is True; np.isfinite({r}); math.isnan({r}); any({v} > {r}); np.all({v} < {r})
all(e > {r} for e in {v}); ({i}, {i}) == (1, 1); math.isclose({r}, {r}, abs_tol=0.5)
np.isclose({r}, 1)
"""
ARRAYS = """
{v} + {v}; {v} * {r}; {r} - {v}; {v} / {r}; -{v}; {v} ** 2; abs({v}); {v} % 1.5; {v}[::-1]
np.roll({v}, 1); np.where({v} > {r}, {v}, {r}); np.maximum({v}, 0); np.exp(np.minimum({v}, 5))
np.tanh({v}); {v}.copy(); np.cumsum({v}); np.array([e + {r} for e in {v}]); np.append({v}[1:], {r})
{v} * ({v} > 0); np.asarray({v}); {v} if {b} else {v}; np.full(len(w), {r}, float)
np.diff({v}, prepend={r}); np.floor({v}); {v}.clip(-1, 1)
TABLE[np.minimum(abs({v}), 5).astype(int)]; ({v} > {r}).astype(float)
np.concatenate([{v}[2:], {v}[:2]]); np.outer({v}, [1, 2])[:, 1]
np.select([{v} > 1, {v} < 0], [{v}, 2.5], 0.5); np.pad({v}, 1, "edge")[2:]
"""
DRAWS = {
    "r": "rng.random(); rng.normal({r}, abs({r})); rng.exponential({r}); rng.gamma(1 + abs({r}));"
    "rng.uniform(-1, 2); rng.choice(TABLE); rng.beta(2, 0.5); rng.exponential(size={i} % 4).sum()",
    "i": "rng.poisson(min(abs({r}), 30)); rng.binomial({i} % 40, 0.4); rng.integers(1 + {i} % 5);"
    "rng.choice(3, p=MATRIX[{i} % 3]); rng.geometric(0.4); rng.integers(-2, 3)",
    "b": "rng.random() < 0.5; any(rng.random() < 0.3 for _ in range(3))",
    "v": "rng.normal({v}); rng.random(len(w)); 1.0 * rng.poisson(np.minimum(abs({v}), 20))",
}
STATEMENTS = """
a = {r}; a += {r}; c = {r}; a, c = c, {r}; n = {i}; n += {i}; w = {v}; u = w; u = w[::-1]; u = {v}
w += {r}; w *= {v}; w[0] = {r}; u[1] += {r}; w[{i} % 3] -= {r}; w[w < {r}] = {r}; w[w > 0] *= 2
w[1:] = w[:-1].copy(); z[0] = {r}; z[{i} % 2] = {r}; z = [{r}, {r}]; z += []
k = np.zeros(2, int)|k[0] = {r}|n = k[0]; assert {r} < 50
"""
BLOCKS = [
    "if {b}:\n{s}",
    "if {b}:\n{s}\nelse:\n{s}",
    "if {b}:\n{s}\nelif {b}:\n{s}\nelse:\n    return {result}",
    "for j in range(2):\n{s}\n    if {b}:\n        break\n{s}",
    "for j in range({i} % 4):\n{s}\n    a += j",
    "for e in z:\n    if {b}:\n        continue\n{s}",
    "{count} = 0\nwhile {count} < 4 and {b}:\n    {count} += 1\n{s}",
    "{count} = {i} % 3\nwhile True:\n    {count} += 1\n    if {count} > 4:\n        break\n"
    "    if {b}:\n        continue\n{s}\n    if {b}:\n        return {result}",
]
LEAVES = {
    "r": ["a", "c", "w[0]", "u[1]", "z[0]", "z[1]", "0.5", "-1.5", "0.1", "2.0", "0.0", "10"],
    "i": ["n", "n", "t", "0", "1", "2", "3", "-1"],
    "b": ["a > 0", "n < 2", "w[1] <= c", "True"],
    "v": ["w", "u"],
}


def _split(text):
    return [each.strip() for line in text.splitlines() for each in line.split(";") if each.strip()]


class Writer:
    """Writes a step for a kind of start. `random` has the methods of `random.Random`."""

    def __init__(self, random, kind, *, draws=False, jitted=False):
        self.random, self.kind, self.jitted, self.loops = random, kind, jitted, 0
        texts = {
            "r": REALS,
            "i": INTEGERS + "halved({r} % 9);" * 12 * jitted,
            "b": TRUTHS,
            "v": ARRAYS,
        }
        self.templates = {name: _split(text) for name, text in texts.items()}
        self.draws = {name: _split(text) * draws for name, text in DRAWS.items()}

    def source(self):
        scalar = self.kind in ("float", "integer")
        setup = ["w = np.array([x, 1.5, -x], float)", "a = x"] if scalar else ["w = x", "a = x[1]"]
        setup += [{"integer": "n = x", "counts": "n = x[0]"}.get(self.kind, "n = int(a)")]
        setup += ["c, u, z = 0.25, w * 1.0, [a, 2]"]
        setup += ["n += halved(a % 9)"] * self.jitted  # so that each such program calls numba
        body = [*setup, *(self.statement(2) for _ in range(self.random.randint(0, 3)))]
        return "def step(x, rng, t):\n" + _indented("\n".join([*body, f"return {self.result()}"]))

    def result(self):
        form = (
            "{r} + a + z[0] + w[0] + n"
            if self.kind in ("float", "integer")
            else "{v} + u + ({r} + a + n)"
        )
        return self.filled(form, 2)

    def statement(self, depth):
        if depth and self.random.random() < 0.5:
            self.loops += 1
            text = self.random.choice(BLOCKS).replace("{count}", f"m{self.loops}")
            first, *parts = self.filled(text.replace("{result}", self.result()), 1).split("{s}")
            return first + "".join(_indented(self.statement(depth - 1)) + part for part in parts)
        return self.filled(self.random.choice(_split(STATEMENTS)).replace("|", "\n"), 2)

    def filled(self, template, depth):
        for name in LEAVES:
            first, *parts = template.split(f"{{{name}}}")
            template = first + "".join(f"({self.expression(name, depth)}){part}" for part in parts)
        return template

    def expression(self, name, depth):
        if not depth or self.random.random() < 0.3:
            return self.random.choice(LEAVES[name])
        drawing = self.draws[name] and self.random.random() < 0.25
        return self.filled(
            self.random.choice(self.draws[name] if drawing else self.templates[name]), depth - 1
        )

    def state(self):
        whole = self.kind in ("integer", "counts")
        values = [0, 1, 2, 3, -1, 7, 100] if whole else [0, 1, -1, 0.1, 0.5, -2.25, 3, 8, 1e-3, 100]
        numbers = [float(self.random.choice(values)) for _ in np.ravel(STARTS[self.kind])]
        return np.array(numbers) if len(numbers) > 1 else numbers[0]


def _indented(text):
    return "\n".join("    " + line for line in text.splitlines())


def function_of(source):
    scope = dict(SCOPE)
    exec(compile(source, "<random program>", "exec"), scope)
    return scope["step"]
