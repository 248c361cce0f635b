"""The scalar functions between a graph's linear maps. SymPy derives all their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special as special
import sympy as sp

from vicon.arrays import Array

U, V = sp.symbols("u v", real=True)  # a kernel's arguments
W = sp.Symbol("w", real=True)  # its own value


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    arity: int
    formula: Callable[..., sp.Expr]
    numeric: Callable[..., Array]

    @cached_property
    def partials(self) -> tuple[sp.Expr, ...]:
        """The derivative in each argument, in terms of U, V and W."""
        symbols = (U, V)[: self.arity]
        value = self.formula(*symbols)
        derivatives = [sp.diff(value, symbol) for symbol in symbols]
        if isinstance(value, sp.log) and value.args[0].has(sp.exp):
            # exp(u) / (exp(u) + exp(v)) overflows where exp(u - w) does not.
            derivatives = [d.subs(value.args[0], sp.exp(W)) for d in derivatives]
        return tuple(sp.powsimp(d) for d in derivatives)

    @cached_property
    def slopes(self) -> tuple[Callable[[Array, Array, Array], Array], ...]:
        """The partials as NumPy functions of (u, v, w)."""
        return tuple(sp.lambdify((U, V, W), d, modules=[np]) for d in self.partials)


KERNELS = {
    kernel.name: kernel
    for kernel in [
        Kernel("mul", 2, lambda u, v: u * v, np.multiply),
        Kernel("pow", 2, lambda u, v: u**v, np.power),
        Kernel("exp", 1, sp.exp, np.exp),
        Kernel("log", 1, sp.log, np.log),
        Kernel("log1p", 1, lambda u: sp.log(1 + u), np.log1p),
        Kernel("entr", 1, lambda u: -u * sp.log(u), special.entr),
        Kernel("rel_entr", 2, lambda u, v: u * sp.log(u / v), special.rel_entr),
        Kernel("logaddexp", 2, lambda u, v: sp.log(sp.exp(u) + sp.exp(v)), np.logaddexp),
        Kernel("sin", 1, sp.sin, np.sin),
        Kernel("cos", 1, sp.cos, np.cos),
        Kernel("tan", 1, sp.tan, np.tan),
        Kernel("sinh", 1, sp.sinh, np.sinh),
        Kernel("cosh", 1, sp.cosh, np.cosh),
        Kernel("tanh", 1, sp.tanh, np.tanh),
        Kernel("asinh", 1, sp.asinh, np.arcsinh),
        Kernel("atanh", 1, sp.atanh, np.arctanh),
        Kernel("normcdf", 1, lambda u: sp.erfc(-u / sp.sqrt(2)) / 2, special.ndtr),
    ]
}
