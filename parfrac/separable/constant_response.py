"""The integral of exp(s G) f over a time, for a field f, in about log(stiffness) sweeps."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from parfrac.lines import products
from parfrac.lines.products import LineProduct
from parfrac.parallel.distributed import Field, Scaled
from parfrac.parallel.pencils import Pencils
from parfrac.separable.generator import Generator, bounded_exp

# The Newton-Cotes rule on eight intervals of length 1.
_NEWTON_COTES = np.array([989, 5888, -928, 10496, -4540, 10496, -928, 5888, 989]) * 4 / 14175


def respond(pencils: Pencils, generator: Generator, time: float, given: Field, out: Field) -> None:
    """A short integral, and then W(2 s) = W(s) + exp(s G) W(s). It overwrites `given`."""
    doublings = max(0, math.ceil(math.log2(max(2 * generator.norm * time, 1))))
    base = time / 2**doublings / 8
    pencils.move(given, 0)
    pencils.combine(out, Scaled(given, base * _NEWTON_COTES[0]))
    matrices = next(doubled := squares(generator, base))
    for weight in base * _NEWTON_COTES[1:]:
        pencils.sweep(given, matrices, end=0)
        pencils.combine(out, Scaled(out), Scaled(given, weight))
    for matrices in itertools.islice(doubled, 2, 2 + doublings) if doublings else ():
        pencils.sweep(out, matrices, end=0, out=given)
        pencils.combine(out, Scaled(out), Scaled(given))


def squares(generator: Generator, time: float) -> Iterator[dict[int, LineProduct]]:
    """The sweeps for exp(time G), then for twice that time, four times, and so on."""
    for level, square in enumerate(generator.free_squares(time)):
        growth = sum(part.log_scale for part in square) + generator.decay * time * 2**level
        matrices = [part.matrix for part in square]
        matrices[0] = matrices[0] * bounded_exp(growth)
        yield {axis: products.prepare(matrix, False) for axis, matrix in enumerate(matrices)}
