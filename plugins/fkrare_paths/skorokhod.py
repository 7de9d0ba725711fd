"""The Skorokhod problem of one step, as a linear complementarity problem.

Given q, it is to find pushes y >= 0 with z = q + R y >= 0, and y_i = 0 wherever z_i > 0. Murty's
least-index rule finds the faces that push in finitely many pivots, for every P-matrix R.
"""

from fkrare.compiled import helper, routine, scratch, table_at
from fkrare.typing import Floats

_MAX_PIVOTS = 100_000
"""The rule ends in exact arithmetic. This stops it if round-off makes it cycle."""


@helper
def _solve_on(
    pushing: Floats, reflection: Floats, free: Floats, system: Floats, pushes: Floats
) -> None:
    """The pushes that bring exactly the `pushing` faces to 0, by Gauss-Jordan elimination.

    `free` is q, (size,). `pushing` and the result `pushes` are (1, size). `system`, (size, size +
    1), is room for the equations, with their right-hand side in the last column.
    """
    size = len(reflection)
    count = 0
    for face in range(size):
        if pushing[0, face]:
            column = 0
            for other in range(size):
                if pushing[0, other]:
                    system[count, column] = reflection[face, other]
                    column += 1
            system[count, size] = -free[face]
            count += 1
    for step in range(count):
        # Partial pivoting brings up the row with the largest entry in this column.
        best = step
        for row in range(step + 1, count):
            best = row if abs(system[row, step]) > abs(system[best, step]) else best
        for column in range(step, size + 1):
            system[step, column], system[best, column] = system[best, column], system[step, column]
        for row in range(count):
            if row != step:
                factor = system[row, step] / system[step, step]
                for column in range(step, count):
                    system[row, column] -= factor * system[step, column]
                system[row, size] -= factor * system[step, size]
    row = 0
    for face in range(size):
        pushes[0, face] = system[row, size] / system[row, row] if pushing[0, face] else 0.0
        row += pushing[0, face] != 0


@routine
def reflect(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """The input is q, and the outputs are a flag of failure and z. `data` has R, of diagonal 1."""
    reflection = table_at(data, 0)
    size = len(reflection)
    pushing, pushes, system = scratch(1, size), scratch(1, size), scratch(size, size + 1)
    # The first guess is that the faces which were crossed push.
    round_off = 0.0
    for face in range(size):
        pushing[0, face] = inputs[face] < 0
        round_off = max(round_off, -1e-12 * inputs[face])
    outputs[0] = 1.0
    for _ in range(_MAX_PIVOTS):
        _solve_on(pushing, reflection, inputs, system, pushes)
        # The loop runs backward, so this ends as the least index with a negative y or z.
        wrong = -1
        for face in range(size - 1, -1, -1):
            value = inputs[face]
            for other in range(size):
                value += reflection[face, other] * pushes[0, other]
            outputs[1 + face] = 0.0 if pushing[0, face] else max(value, 0.0)
            if (pushes[0, face] if pushing[0, face] else value) < -round_off:
                wrong = face
        if wrong < 0:
            outputs[0] = 0.0
            return
        pushing[0, wrong] = 1 - pushing[0, wrong]
