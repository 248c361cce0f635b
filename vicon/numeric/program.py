"""A vector of graph expressions as a short list of array operations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vicon.arrays import Array, Matrix, compact, dense
from vicon.numeric.chain import ChainRule, Layer
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, LiftedJacobian
from vicon.numeric.operators import STEEPEST, Latest
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KERNEL_OF, LINEAR
from vicon.symbolic.kernels import Kernel
from vicon.symbolic.reader import Space

_DENSE_WORK = 4e6  # entries of the table of all nodes' derivatives


@dataclass(frozen=True, eq=False)
class LinearStep:
    """values[start:stop] = matrix @ values[:start]"""

    start: int
    stop: int
    matrix: Matrix  # sparse

    def __post_init__(self) -> None:
        # SciPy sorts in place at the first need, and `layer` and `partials` must keep one order.
        self.matrix.sum_duplicates()

    @cached_property
    def fast(self) -> Matrix:
        return compact(self.matrix)

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.fast)

    def layer(self) -> Layer:
        rows = np.arange(self.stop - self.start).repeat(np.diff(self.matrix.indptr))
        return Layer(self.start, self.stop, rows, self.matrix.indices.astype(int))

    def partials(self, values: Array) -> Array:
        """The partial derivatives along the edges of `layer`."""
        return self.matrix.data

    def times(self, table: Array, size: int) -> Array:
        """matrix @ table, where the table begins with a row of zeros and an identity of `size`."""
        if self.matrix.nnz < 5000:
            return self.fast @ table[: self.start]
        own, rest = self.fast[:, 1 : 1 + size], self.fast[:, 1 + size :]
        return dense(own) + rest @ table[1 + size : self.start] if rest.shape[1] else dense(own)


@dataclass(frozen=True, eq=False)
class KernelStep:
    """values[start:stop] = kernel(values[arg] for arg in args)"""

    start: int
    stop: int
    kernel: Kernel
    args: list[Array]
    varies: list[Array]

    def slopes(self, values: Array) -> list[tuple[Array, Array]]:
        """(positions, partial derivatives) for each argument that is not constant."""
        at = (values[self.args[0]], values[self.args[-1]], values[self.start : self.stop])
        found = []
        for arg, varies, slope in zip(self.args, self.varies, self.kernel.slopes, strict=True):
            if varies.any():
                partial = slope(*at)
                partial = np.where(np.isinf(partial), np.sign(partial) * STEEPEST, partial)
                found.append((arg, np.where(varies & ~np.isnan(partial), partial, 0.0)))
        return found

    def layer(self) -> Layer:
        live = [arg for arg, varies in zip(self.args, self.varies, strict=True) if varies.any()]
        rows = np.tile(np.arange(self.stop - self.start), len(live))
        return Layer(self.start, self.stop, rows, np.concatenate([rows[:0], *live]))

    def partials(self, values: Array) -> Array:
        """The partial derivatives along the edges of `layer`."""
        return np.concatenate([values[:0], *(slope for _, slope in self.slopes(values))])


class Program:
    """An operator that runs over the vector of values [1, x, nodes by layer, outputs]."""

    def __init__(self, space: Space, forms: Forms) -> None:
        self.space, self.forms = space, forms
        graph = space.graph
        self.size = len(space.inputs)
        position = np.zeros(len(graph), int)
        position[space.inputs] = 1 + np.arange(self.size)
        self.steps: list[LinearStep | KernelStep] = []
        start = 1 + self.size
        for kind, nodes in graph.layers(forms.nodes):
            stop = start + len(nodes)
            position[nodes] = np.arange(start, stop)
            if kind == LINEAR:
                matrix = graph.definitions(nodes).matrix(position, start)
                self.steps.append(LinearStep(start, stop, matrix))
            else:
                args = graph.arguments(kind, nodes)
                places, varies = [position[a] for a in args], [graph["varies"][a] for a in args]
                self.steps.append(KernelStep(start, stop, KERNEL_OF[kind], places, varies))
            start = stop
        self.is_affine = all(isinstance(step, LinearStep) for step in self.steps)
        self.output = LinearStep(start, start + len(forms), forms.matrix(position, start))
        self.steps.append(self.output)
        self._magnitudes: Latest[Array] = Latest()
        self._jacobians: Latest[Jacobian] = Latest()
        self._terms = sum(step.matrix.nnz for step in self.steps if isinstance(step, LinearStep))

    def values(self, x: Array) -> Array:
        values = np.empty(self.output.stop)
        values[0], values[1 : 1 + self.size] = 1.0, x
        careful = False
        for step in self.steps:
            if isinstance(step, KernelStep):
                found = step.kernel.numeric(*(values[arg] for arg in step.args))
                # A dense product would spread one infinite value to every row.
                careful = careful or not np.isfinite(found).all()
            else:
                found = (step.matrix if careful else step.fast) @ values[: step.start]
            values[step.start : step.stop] = found
        return values

    def __call__(self, x: Array) -> Array:
        return self.values(x)[self.output.start :]

    def magnitude(self, x: Array) -> Array:
        return self._magnitudes.at(x, lambda: self._magnitude(x)).copy()

    def _magnitude(self, x: Array) -> Array:
        values = self.values(x)
        sizes = np.minimum(np.fmax(np.abs(values), 0), 1e300)
        for step in self.steps:
            if isinstance(step, KernelStep):
                for arg, slope in step.slopes(values):
                    # Near a zero of its argument, a root's tangent overstates its change.
                    sizes[step.start : step.stop] += np.minimum(
                        np.abs(slope) * sizes[arg],
                        np.where(values[arg] == 0, sizes[arg], np.inf),
                    )
            else:
                sizes[step.start : step.stop] = step.absolute @ sizes[: step.start]
        return sizes[self.output.start :]

    def jacobian(self, x: Array) -> Jacobian:
        return self._jacobians.at(None if self.is_affine else x, lambda: self._jacobian(x))

    def _jacobian(self, x: Array) -> Jacobian:
        values = self.values(x)
        table = len(values) * self.size
        if (self.size <= ALWAYS_DENSE and table <= _DENSE_WORK) or table <= 20 * self._terms:
            return self._dense_jacobian(values)
        return self._sparse_jacobian(values)

    def _dense_jacobian(self, values: Array) -> Jacobian:
        table, inputs = np.zeros((len(values), self.size)), np.arange(self.size)
        table[1 + inputs, inputs] = 1.0
        for step in self.steps:
            if isinstance(step, KernelStep):
                for arg, slope in step.slopes(values):
                    table[step.start : step.stop] += slope[:, None] * table[arg]
            else:
                table[step.start : step.stop] = step.times(table, self.size)
        return Jacobian(table[self.output.start :].copy())

    @cached_property
    def _chain_rule(self) -> ChainRule:
        return ChainRule(self.size, [step.layer() for step in self.steps])

    def _sparse_jacobian(self, values: Array) -> Jacobian:
        lifted = self._chain_rule(step.partials(values) for step in self.steps)
        if self.is_affine:
            self.__dict__.pop("_chain_rule", None)  # the one Jacobian is remembered
        jacobian, room = LiftedJacobian(lifted), lifted.shape[0] * lifted.shape[1]
        return Jacobian(jacobian.dense()) if room <= 5 * len(lifted.entries) else jacobian
