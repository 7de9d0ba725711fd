"""The two directions of a reversible reaction, from the net rate that SBML gives it."""

from collections.abc import Iterator, Mapping

from fkrare_expressions.expressions import Expression, Pool, below

_KEEPING_SIGN = (
    "add",
    "multiply",
    "divide",
    "maximum",
    "minimum",
    "where",
    "power",
    "floor",
    "ceil",
)
"""Operations whose result is not negative if their operands are not."""
_NEVER_NEGATIVE = ("state", "time", "exp", "absolute", "sqrt", "cosh")
_MOST_PARTS = 1000
"""The most factors or terms that a law is taken apart into. A usual one has a few."""


def may_be_negative(law: Expression) -> bool:
    """Whether its sign may turn with the state, so that it may be a net rate."""
    signed: set[Expression] = set()
    for part in below([law]):
        if part.value is not None:
            found = part.value < 0
        elif part.is_condition or part.operation in _NEVER_NEGATIVE:
            found = False
        elif part.operation in _KEEPING_SIGN:
            operands = part.operands[:1] if part.operation == "power" else part.operands
            found = any(each in signed for each in operands)
            if found and part.operation in ("multiply", "divide"):
                found = not _is_falling(part, signed)
        else:
            found = bool(part.coordinates)
        if found:
            signed.add(part)
    return law in signed and bool(law.coordinates)


def _is_falling(product: Expression, signed: set[Expression]) -> bool:
    """Whether it is a falling factorial, such as X (X - 1), which no count makes negative."""
    factors = list(_parts(product, "multiply", "divide"))
    present = {_counted(factor) for factor, above in factors if above}
    shifts = [_counted(factor) if above else None for factor, above in factors if factor in signed]
    return all(each and each[1] > 0 and (each[0], each[1] - 1) in present for each in shifts)


def _counted(factor: Expression) -> tuple[Expression, float] | None:
    """X and k, if it is a multiple of X - k. A concentration is a multiple of its count."""
    less = 0.0
    if factor.operation in ("add", "subtract") and factor.operands[1].value is not None:
        less = factor.operands[1].detail * (1 if factor.operation == "subtract" else -1)
        factor = factor.operands[0]
    if factor.operation == "divide" and factor.operands[1].value is not None:
        factor, less = factor.operands[0], less * factor.operands[1].detail
    return (factor, round(less, 9)) if factor.operation == "state" else None


def split(
    pool: Pool,
    law: Expression,
    reactants: set[int],
    products: set[int],
    changes: Mapping[int, float],
) -> tuple[Expression, Expression] | None:
    """The forward and the reverse rate, if the law is plainly c (f - r) / d.

    Each of c f and c r must be 0 without its own reactants, and must not depend on what it makes.
    Species are given by their coordinates in the state.
    """
    factors = list(_parts(law, "multiply", "divide"))
    # Each factor is tried as f - r. The others then make up c, as `top`, and d, as `bottom`.
    for place, (factor, above) in enumerate(factors):
        terms = [_signed(pool, *each) for each in _parts(factor, "add", "subtract")]
        sums = [pool.joined("add", [x for x, sign in terms if sign == way], 0) for way in (1, 0)]
        others = factors[:place] + factors[place + 1 :]
        top, bottom = (
            pool.joined("multiply", [x for x, side in others if side == way], 1) for way in (1, 0)
        )
        tops = [pool("multiply", top, each) for each in sums]
        made = [{k for k, x in changes.items() if way * x > 0} for way in (1, -1)]
        plain = above and len({sign for _, sign in terms}) == 2
        plain = plain and not any(map(_saturates, sums)) and not any(map(may_be_negative, tops))
        for rate, needed, others_made in zip(tops, (reactants, products), made, strict=True):
            plain = plain and not rate.coordinates & (others_made - needed)
            plain = plain and all(_vanishes(pool, rate, bottom, each) for each in needed)
        if plain:
            return pool("divide", tops[0], bottom), pool("divide", tops[1], bottom)
    return None


def _vanishes(pool: Pool, top: Expression, bottom: Expression, place: int) -> bool:
    """Whether top / bottom is 0 when the species at that coordinate is absent."""
    none = {pool.state(place): pool.constant(0)}
    return pool.put(top, none).value == 0 and pool.put(bottom, none).value != 0


def _saturates(term: Expression) -> bool:
    """Whether it divides by the state, as in 1 - X / (K + X), which is one rate and not two."""
    return any(x.operation == "divide" and x.operands[1].coordinates for x in below([term]))


def _parts(whole: Expression, same: str, inverse: str) -> Iterator[tuple[Expression, bool]]:
    """Its factors or terms, each with False if it is divided by or taken away."""
    waiting = [(whole, True)]
    for number, (part, upright) in enumerate(waiting):
        if part.operation in (same, inverse) and number < _MOST_PARTS:
            first, second = part.operands
            waiting += [(first, upright), (second, upright == (part.operation == same))]
        else:
            yield part, upright


def _signed(pool: Pool, term: Expression, added: bool) -> tuple[Expression, bool]:
    """With the minus signs of its factors taken out, as in -k * X."""
    found = pool.constant(1)
    for factor, above in _parts(term, "multiply", "divide"):
        if factor.operation == "negative" or (factor.value or 0) < 0:
            factor = factor.operands[0] if factor.operands else pool("negative", factor)
            added = not added
        found = pool("multiply" if above else "divide", found, factor)
    return found, added
