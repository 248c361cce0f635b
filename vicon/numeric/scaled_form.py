"""A conic form as solvers see it: in the unknown (y - centre) / scale, with rows of order 1.

Each linear row is divided by its size, which is the greater of its slack at the centre and of the
change that a move of one scale makes. A loose bound thus reads (tiny) u <= 1, and harms nothing.

The rows of a cone cannot be scaled one by one, but each cone has maps that take it onto itself:

    second-order    (p, q, z) -> (p / P, q / Q, z / sqrt(P Q)), where p, q = s[0] +- s[1]
    power           (r, s, t) -> (r / R, s / S, t / (R**alpha S**(1 - alpha)))
    exponential     (r, s, t) -> ((r - s log(T / S)) / S, s / S, t / T)
    semidefinite    X -> X[i, j] / sqrt(D[i] D[j])

With the capitals the sizes of those rows, they make 1 / x <= 1e-8 as easy as 1 / x <= 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, boundaries
from vicon.backends import conic
from vicon.numeric import farkas
from vicon.numeric.conic_form import ConicForm, stacked
from vicon.numeric.conic_newton import finished
from vicon.numeric.jacobian import selection
from vicon.numeric.jordan import Semidefinite

_UNEVEN = 100  # the ratio of P and Q up to which they count as equal, as those of a norm are


def with_bounds_as_rows(form: ConicForm) -> tuple[ConicForm, Array]:
    """The same set with no bounds, and the places of the form's own rows in it."""
    lower, upper, size = form.lower, form.upper, len(form.lower)
    fixed = np.flatnonzero(lower == upper)
    below, above = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (lower, upper))
    matrix = selection(np.concatenate([fixed, above, below]), size)
    matrix.data[len(fixed) + len(above) :] = -1
    rhs = np.concatenate([lower[fixed], upper[above], -lower[below]])
    dims = conic.Dims(len(fixed), len(below) + len(above))
    both = stacked([ConicForm.free(matrix, rhs, dims, form.duals), form], size)
    own = np.arange(len(form.rhs))
    return both, own + np.where(own < form.zeros, len(fixed), len(rhs))


class Rotated:
    """The rows of a form without bounds, after its `rotation`."""

    def __init__(self, form: ConicForm) -> None:
        self.form, self.rhs = form, form.rotation @ form.rhs
        self.matrix = sparse.csr_array(form.rotation @ form.matrix)
        self.absolute, self.squares = abs(self.matrix), self.matrix.power(2)


class ScaledForm:
    """rhs - matrix @ u in the cones, for y = centre + scale * u."""

    def __init__(self, rows: Rotated, centre: Array, scale: Array) -> None:
        self._rows, self.centre, self.scale = rows, centre, scale
        slack = rows.rhs - rows.matrix @ centre
        self._weights = _weights(
            rows.form, np.maximum(np.abs(slack), np.sqrt(rows.squares @ scale**2))
        )
        self.rhs = rows.form.rotation @ (self._weights @ slack)

    @cached_property
    def _rotated(self) -> Matrix:
        matrix = self._weights @ self._rows.matrix
        matrix.data *= self.scale[matrix.indices]
        return matrix

    @cached_property
    def matrix(self) -> Matrix:
        return self._rows.form.rotation @ self._rotated

    def holds(self, margin: float) -> bool:
        """Whether the centre is in the set, up to about this share of the scales."""
        return not self._rows.form.fails(self.rhs, margin).any()

    def point(self, u: Array) -> Array:
        return self.centre + self.scale * u[: len(self.scale)]

    def farkas_vectors(self, answer: conic.Answer) -> Iterator[Array]:
        """Candidates from a solver's evidence of infeasibility, for the unscaled rotated rows."""
        for y in farkas.refined(self._rotated, self._rows.form.rotation @ answer.multipliers):
            yield self._weights.T @ y

    def any_point(self) -> conic.Answer:
        return conic.solve_standard(self.matrix, self.rhs, self._rows.form.dims, 0 * self.scale)

    def minimise(self, cost: Array, curvature: Array) -> conic.Answer:
        """The least of cost @ u + curvature @ u**2 / 2."""
        form = replace(self._rows.form, matrix=self.matrix, rhs=self.rhs)
        answer = conic.solve_standard(form.matrix, form.rhs, form.dims, cost, curvature)
        return finished(form, cost, curvature, answer) if answer.status == "optimal" else answer

    def least_violation(self, first: int) -> conic.Answer:
        """Minimise t >= 0, with t times an interior vector added to the rows from `first` on."""
        form, size = self._rows.form, len(self.scale)
        column = sparse.csr_array(-(form.interior * (np.arange(len(self.rhs)) >= first))[:, None])
        loosened = ConicForm.free(
            sparse.hstack([self.matrix, column]), self.rhs, form.dims, form.duals
        )
        whole, _ = with_bounds_as_rows(replace(loosened, lower=np.r_[loosened.lower[:-1], 0.0]))
        return conic.solve_standard(
            whole.matrix, whole.rhs, whole.dims, np.eye(1, size + 1, size)[0]
        )


def _weights(form: ConicForm, sizes: Array) -> Matrix:
    """The map from rotated rows of these sizes to rotated rows of order 1."""
    dims, count, units = form.dims, len(sizes), np.where(sizes > 0, sizes, 1.0)
    if form.linear_count == count:
        return sparse.csr_array((1 / units, np.arange(count), np.arange(count + 1)), (count, count))
    p, rounds = form.pairs, np.array([size for size in dims.second_order if size > 1], int)
    starts = boundaries(rounds)
    members = (p - starts[:-1]).repeat(rounds) + np.arange(starts[-1])
    first, second = units[p], units[p + 1]
    greater = np.maximum(first, second)
    is_even = greater <= _UNEVEN * np.minimum(first, second)
    first, second = np.where(is_even, greater, first), np.where(is_even, greater, second)
    units[members] = (np.sqrt(first) * np.sqrt(second)).repeat(rounds)
    units[p], units[p + 1] = 2 * first, 2 * second  # turning back doubles these two
    for cone, at in form.batch if dims.semidefinite else ():
        if isinstance(cone, Semidefinite):
            roots = np.sqrt(units[at][cone.i == cone.j])
            units[at] = roots[cone.i] * roots[cone.j]
    exponential, power = form.triples
    (r, s, t), share = power, np.array(form.powers)
    units[t] = units[r] ** share * units[s] ** (1 - share)
    r, s, t = exponential
    units[r], shifts = units[s], np.log(units[t] / units[s])
    # What is left too large is brought down by one factor for the whole cone.
    excess = np.maximum(sizes / units, 1.0)
    excess[form.batch.entries] = form.batch.greatest(excess[form.batch.entries])
    for triple in (exponential, power):
        excess[triple] = excess[triple].max(axis=0)
    weights, every = 1 / (units * excess), np.arange(count)
    places = np.r_[every, r], np.r_[every, s]
    return sparse.csr_array((np.r_[weights, -shifts * weights[r]], places), (count, count))
