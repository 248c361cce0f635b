"""Reading CVXPY expressions into a graph, and binding the graph to parameters' values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat, is_sparse
from vicon.errors import ModelError
from vicon.interrupts import checkpoint
from vicon.symbolic import atoms, trees
from vicon.symbolic.axes import Stacked, as_rows, positions
from vicon.symbolic.batches import Batch, Batches
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import PARAMETER, VARIABLE, Graph
from vicon.symbolic.kink_rules import KINKS, WITH_KINKS
from vicon.symbolic.layout import Layout, unowned
from vicon.symbolic.nodes import Atom
from vicon.symbolic.outlines import OUTLINES

Source = tuple[cp.Expression, str]  # an expression, and what errors call it


class UnsupportedAtom(ModelError):
    """An expression holds an atom that has no rule."""


_MANY_TERMS = 50_000  # in one product; fewer cost nothing to write out
_WORTH_A_NODE = 4  # how many times fewer terms it must leave


class Space:
    """A graph without parameters over the entries of x: what the numerical layers work on."""

    def __init__(self, size: int) -> None:
        self.graph = Graph()
        self.inputs = self.graph.inputs(VARIABLE, size)


class Reader:
    """One graph for the expressions of one model. Parameters stay symbolic in it."""

    def __init__(self, layout: Layout, kinks: bool = False, outline: bool = False) -> None:
        """With `outline`, any atom is read, but only for which variables its entries hold."""
        self.layout = layout
        self.rules = OUTLINES if outline else WITH_KINKS if kinks else atoms.RULES
        self._own = Space(layout.size)
        self.graph, self.inputs = self._own.graph, self._own.inputs
        # Parameters, and functions of parameters alone that the graph has no rule for.
        self.slots: list[tuple[cp.Expression, Array]] = []
        self.batches = Batches()
        self._announced: list[Source] = []

    def announce(self, sources: Sequence[Source]) -> list[Batch]:
        """Sort expressions into batches, which are returned, without reading them yet."""
        self._announced += sources
        return self.batches.add(expression for expression, _ in sources)

    def read(self, expression: cp.Expression, where: str, infinite: bool = False) -> Forms:
        """The entries of an expression. `where` names it in errors: 'the cost of player "a"'."""
        return self.read_all([(expression, where)], infinite)

    def read_all(self, sources: Sequence[Source], infinite: bool = False) -> Forms:
        """The entries of several expressions, one after another. Like ones are read at once."""
        self.batches.add(expression for expression, _ in sources)
        places = [self.batches[expression] for expression, _ in sources]
        try:
            with np.errstate(all="ignore"):
                for batch in _unread(batch for batch, _ in places):
                    checkpoint()
                    self._read(batch, infinite)
        except _Fault as fault:
            known = (*sources, *self._announced)
            where = next((w for root, w in known if self._holds(root, fault.node)), sources[0][1])
            if trees.is_a(fault.node, cp.Variable):
                raise unowned(fault.node, where, self.layout) from None
            raise fault.kind(f"{where} {fault}") from None
        runs = groupby(places, itemgetter(0))
        return Forms.stack([self._gather(batch, [k for _, k in run]) for batch, run in runs])

    def _holds(self, root: cp.Expression, node: Any) -> bool:
        """Whether the node is one of those that are read for the root."""
        wanted, stack, seen = self.batches[node], [self.batches[root]], set()
        while stack and wanted not in seen:
            if (place := stack.pop()) not in seen:
                seen.add(place)
                stack += zip(place[0].inputs, place[0].sources[place[1]], strict=True)
        return wanted in seen

    def difference(self, left: cp.Expression, right: cp.Expression, where: str) -> Forms:
        """The entries of left - right, which may be infinite."""
        return self.differences([(left, where)], [(right, where)])

    def differences(self, left: Sequence[Source], right: Sequence[Source]) -> Forms:
        """`difference` for many pairs, whose left sides have one shape, as do their right ones."""
        shapes = [side[0][0].shape for side in (left, right)]
        shape, sides = np.broadcast_shapes(*shapes), []
        for side, own in zip((left, right), shapes, strict=True):
            forms = self.read_all(side, infinite=True)
            if own != shape:
                places = positions((*[1] * (len(shape) - len(own)), *own, len(side)))
                forms = forms.take(as_rows(np.broadcast_to(places, (*shape, len(side)))))
            sides.append(forms)
        with np.errstate(all="ignore"):
            return sides[0] - sides[1]

    def _forms(self, batch: Batch) -> Forms:
        """A constant becomes forms only now, since a matrix in a product never needs to."""
        if batch.forms is None:
            batch.forms = Forms.constant(np.concatenate([flat(c.value) for c in batch.nodes]))
        return batch.forms

    def _gather(self, batch: Batch, members: Sequence[int] | Array) -> Forms:
        """The entries of some members of a batch that has been read."""
        forms, size = self._forms(batch), batch.size
        if len(members) == 1:
            return forms.part(members[0] * size, (members[0] + 1) * size)
        members = np.asarray(members)
        if len(members) == len(batch.nodes) and (members[1:] > members[:-1]).all():
            return forms
        return self.graph.repeat(forms, (members[:, None] * size + np.arange(size)).ravel())

    def _read(self, batch: Batch, infinite: bool) -> None:
        if batch.is_data:
            _check_data(batch.nodes, infinite)
        else:
            forms = self._batch(batch)
            if not infinite and not (is_finite := np.isfinite(forms.coefs)).all():
                node = batch.nodes[forms.rows[is_finite.argmin()] // batch.size]
                raise _Fault(
                    node,
                    f"has the term {trees.describe(node)}, which is infinite or undefined. Look "
                    "in it for a zero divisor or a number outside a function's domain.",
                )
            batch.forms = forms
        batch.is_read = True

    def _batch(self, batch: Batch) -> Forms:
        node = batch.nodes[0]
        if trees.is_a(node, cp.Variable):
            return Forms.of(self.inputs[np.concatenate(list(map(self._places, batch.nodes)))])
        if trees.is_a(node, cp.Parameter):
            return Forms.stack(list(map(self._slot, batch.nodes)))
        if batch.size == 0:
            return Forms.stack([])
        name = next((kind for kind in trees.kinds(node) if kind in self.rules), None)
        if not batch.varies and (name is None or name not in atoms.RULES or name in KINKS):
            return Forms.stack(list(map(self._number, batch.nodes)))
        try:
            if name is None:
                if not KINKS.keys().isdisjoint(trees.kinds(node)):
                    raise atoms.Unsupported("only costs and objectives may have kinks")
                raise atoms.Unsupported("vicon has no derivative for it")
            return self._atoms(batch, name)
        except atoms.Unsupported as reason:
            is_dcp = trees.is_a(node, Atom) and (node.is_atom_convex() or node.is_atom_concave())
            remedy = ", or move it into a constraint" if is_dcp else ""
            raise _Fault(
                node,
                f"uses the atom {type(node).__name__.removesuffix('Approx')}, in the term "
                f"{trees.describe(node)}, which is not supported there: {reason}. Write the term "
                f"with smooth atoms{remedy}.",
                UnsupportedAtom,
            ) from None

    def _places(self, variable: cp.Variable) -> Array:
        if variable.id not in self.layout.index:
            raise _Fault(variable, "is not in the layout")
        return self.layout.index[variable.id]

    def _atoms(self, batch: Batch, name: str) -> Forms:
        rule, node, members = self.rules[name], batch.nodes[0], batch.members_of_inputs()
        if trees.is_slice(node):
            # The argument is not gathered: n slices of one variable must not cost n times its size.
            source, starts = batch.inputs[0], members[0, :, None] * batch.inputs[0].size
            places = np.array([atoms.sources_of(node) for node in batch.nodes]) + starts
            return self.graph.repeat(self._forms(source), places.ravel())
        if name in ("MulExpression", "QuadForm"):
            if (product := self._with_constant(batch, members, name == "QuadForm")) is not None:
                return product
            is_stackable = name != "QuadForm" and all(len(s.shape) == 1 for s in batch.inputs)
        else:
            is_stackable = batch.is_uniform
        if is_stackable and len(batch.nodes) > 1:
            args = map(self._gather, batch.inputs, members)
            return rule(self.graph, Stacked(node, len(batch.nodes)), *args)
        each = zip(batch.nodes, members.T[:, :, None], strict=True)
        return Forms.stack(
            [rule(self.graph, node, *map(self._gather, batch.inputs, own)) for node, own in each]
        )

    def _with_constant(self, batch: Batch, members: Array, is_quadratic: bool) -> Forms | None:
        """Matrix products or quadratic forms whose matrices are constants; otherwise None."""
        side = 0 if batch.inputs[0].is_data and not is_quadratic else 1
        data, other = batch.inputs[side], batch.inputs[1 - side]
        if not data.is_data or not (is_quadratic or {len(data.shape), len(other.shape)} <= {1, 2}):
            return None
        matrices = [data.nodes[k].value for k in members[side]]
        used, takes = np.unique(members[1 - side], return_inverse=True)
        x = self._gather(other, used)
        if is_quadratic:
            squares = [matrix.reshape((other.size, -1)) for matrix in matrices]
            images = atoms.constant_product(squares, x, takes, 1, True)
            x = self._gather(other, members[0])
            return atoms.inner_product(self.graph, x, images, len(matrices))
        left, right = atoms.matrix_shapes(batch.nodes[0])
        if left[1] == 1 or len(takes) > len(used) + 1:  # a broadcast, or a vector that many share
            x = self.graph.shorten(x)
        matrices = [m.reshape(right).T if side else m.reshape(left) for m in matrices]
        if _fills_in(matrices[0], x):
            x = self.graph.as_nodes(x)
        product = atoms.constant_product(
            matrices, x, takes, left[0] if side else right[1], not side
        )
        return self.graph.shorten(product) if batch.size == 1 else product

    def _number(self, node: cp.Expression) -> Forms:
        """An atom without variables, which CVXPY's own arithmetic evaluates."""
        if trees.parameters([node]):
            return self._slot(node)
        return Forms.constant(trees.evaluate([node], {})[0])

    def _slot(self, node: cp.Expression) -> Forms:
        self.slots.append((node, self.graph.inputs(PARAMETER, node.size)))
        return Forms.of(self.slots[-1][1])

    def space(self, layout: Layout) -> Space:
        """A space to bind to. Without parameters the reader's own graph is one already."""
        return self._own if layout is self.layout and not self.slots else Space(layout.size)

    def bind(self, forms: Forms, space: Space, layout: Layout, values: Mapping[int, Any]) -> Forms:
        """The forms in a space over `layout`, with the parameters' values folded in."""
        if space is self._own or not len(forms):
            return forms
        place = self.layout.within(layout)
        data = trees.evaluate([node for node, _ in self.slots], values)
        inputs = np.concatenate([self.inputs, *(nodes for _, nodes in self.slots)])
        numbers = Forms.constant(np.concatenate([np.zeros(0), *map(flat, data)]))
        with np.errstate(all="ignore"):
            images = Forms.stack([Forms.of(space.inputs[place]), numbers])
            return self.graph.replay(forms, space.graph, inputs, images)


def _fills_in(matrix: Any, x: Forms) -> bool:
    """Whether a product with sums, written out, would have far more terms than the matrix."""
    stored = int(matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix))
    terms, uses = len(x.nodes) / len(x), stored / matrix.shape[1]
    return stored * terms > _MANY_TERMS and terms * uses > _WORTH_A_NODE * (terms + uses)


class _Fault(Exception):
    """What is wrong with a node. The reader adds where in the model that node is."""

    def __init__(self, node: Any, text: str, kind: type[ModelError] = ModelError) -> None:
        super().__init__(text)
        self.node, self.kind = node, kind


def _unread(roots: Iterable[Batch]) -> list[Batch]:
    """The batches that must be read for these, inputs first."""
    found: dict[Batch, None] = {}
    stack = [(root, False) for root in reversed(dict.fromkeys(roots))]
    while stack:
        batch, is_ready = stack.pop()
        if is_ready:
            found[batch] = None
        elif not batch.is_read and batch not in found:
            stack.append((batch, True))
            stack += [(source, False) for source in reversed(dict.fromkeys(batch.inputs))]
    return list(found)


def _check_data(constants: list[cp.Constant], infinite: bool) -> None:
    values = [_stored(constant.value) for constant in constants]
    if _complaint(values[0] if len(values) == 1 else np.concatenate(values, axis=None), infinite):
        for constant, value in zip(constants, values, strict=True):
            if complaint := _complaint(value, infinite):
                raise _Fault(constant, complaint)


def _stored(data: Any) -> Array:
    return data.tocoo().data if is_sparse(data) else data


def _complaint(data: Array, infinite: bool) -> str | None:
    if np.iscomplexobj(data):
        return "holds complex data. Split it into real and imaginary parts."
    if np.isfinite(data).all():
        return None
    if np.isnan(data).any():
        return "holds NaN in its data. Replace the missing numbers."
    return None if infinite else "holds an infinite number in its data. Use a finite one."


def require_numbers(data: Any, where: str, infinite: bool) -> None:
    if complaint := _complaint(_stored(data), infinite):
        raise ModelError(f"{where} {complaint}")
