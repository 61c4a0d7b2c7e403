"""Many steps of a short line in one tight loop, where the calls would cost more than the steps."""

from copy import copy
from dataclasses import replace

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.products import Dense
from parfrac.schemes.exponential import Exponential
from parfrac.schemes.factored import Factored
from parfrac.schemes.product_form import ProductForm
from parfrac.schemes.state import RunState


class Batch:
    """For a linear 1D problem on one rank. Each step is taken, and each step's line is kept."""

    def __init__(self, scheme: ProductForm) -> None:
        self.scheme, product = scheme, scheme.matrices[0]
        if isinstance(product, Dense):
            self._matrix = product.matrix
        else:
            identity = np.eye(scheme.context.problem.unknowns[0])
            product.apply(identity, matrix := np.empty_like(identity))
            self._matrix = matrix

    def take(self, state: RunState, start: float, count: int) -> Array | None:
        """The line after each step, indexed [step, unknown]; None if it does not stay finite."""
        scheme, line, dot = self.scheme, state.u.values, self._matrix.dot
        lines, budget = np.empty((count, len(line))), copy(state.budget)
        first, added = line.copy(), np.zeros(len(line))
        if isinstance(scheme, Factored) and scheme.terms.source:
            shares = np.array([vectors[0] for vectors in scheme.forcing.swept])
            np.matmul(scheme.forcing.strengths(start, count, budget).T, shares, out=lines)
            added = lines.sum(axis=0)
            for row in lines:
                row += dot(line)
                line = row
        else:
            for row in lines:
                line = dot(line, row)
        if not np.isfinite(line).all():
            return None
        state.budget = budget
        if scheme.terms.decays_and_leaks:
            scheme.note_mass(state)
            masses = lines @ scheme.context.problem.axes[0].free_widths
            scheme.count_decay(state, float(masses.sum()), float(masses[-1]))
        state.u.values[...] = line
        if meter := scheme.context.meter:
            ends = lines.sum(axis=0)
            starts = replace(state.u, buffer=ends - line + first)
            before, after, share, gain = meter.of_products(
                [np.array([starts.values, ends, added, line - first])]
            )
            if isinstance(scheme, Exponential):
                scheme.count_leaving(budget, starts, start)
            scheme.count_steps(meter, budget, before, after, share, gain[0])
        return lines
