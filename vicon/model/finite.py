"""Finite games in mixed strategies.

Player i picks a probability vector x_i, and gets the expected payoff: the sum over all profiles
(a_1, ..., a_n) of T_i[a_1, ..., a_n] x_1[a_1] ... x_n[a_n]. It is linear in each player's strategy.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense, is_sparse
from vicon.errors import ModelError
from vicon.model.player import Player
from vicon.model.players import name_list
from vicon.symbolic.labels import aligned, axes_of

_BASE_LEVEL = 100  # times the spread of the payoffs, from which their common part is set aside


def mixed_players(tables: Sequence[Any], names: Iterable[Any] | None) -> list[Player]:
    if not tables:
        raise ModelError("from_payoffs takes a table of payoffs for each player, but got none.")
    count = len(tables)
    actions = next(filter(any, map(axes_of, tables)), ())
    payoffs = [
        _table(aligned(table, actions, f"table {number}"), number, count)
        for number, table in enumerate(tables, 1)
    ]
    for number, table in enumerate(payoffs, 1):
        if table.shape != payoffs[0].shape:
            raise ModelError(
                f"table 1 has shape {payoffs[0].shape} and table {number} has shape {table.shape}. "
                "In every table, the first axis is the first player's actions, and so on."
            )
    titles = (None,) * count if names is None else name_list(names, count)
    strategies = [
        cp.Variable(size, nonneg=True, name=f"x{number}" if title is None else str(title))
        for number, (size, title) in enumerate(zip(payoffs[0].shape, titles, strict=True), 1)
    ]
    return [
        Player(x, cp.Maximize(_expected(table, strategies)), [cp.sum(x) == 1], name=title)
        for x, table, title in zip(strategies, payoffs, titles, strict=True)
    ]


def action_labels(tables: Sequence[Any], players: list[Player]) -> dict[Any, Any]:
    """Each strategy's labels, from the first table that is a DataFrame with labels."""
    actions = next(filter(any, map(axes_of, tables)), ())
    return {p.variables[0]: a.labels for p, a in zip(players, actions, strict=False) if a}


def _table(given: Any, number: int, count: int) -> Array | cp.Expression:
    """Numbers, or an expression in parameters."""
    table = given
    if not isinstance(given, cp.Expression):
        try:
            table = np.array(dense(given) if is_sparse(given) else given)
            table = table.astype(float, casting="unsafe" if table.dtype == object else "same_kind")
        except (TypeError, ValueError):
            raise ModelError(
                f"table {number} is not a full array of real numbers. For payoffs that vary, pass "
                "the whole table as one expression in cp.Parameters, such as cp.bmat makes."
            ) from None
        if not np.isfinite(table).all():
            raise ModelError(f"table {number} holds a payoff that is missing or infinite.")
    elif not given.is_constant():
        raise ModelError(f"table {number} holds a variable. It may hold numbers and parameters.")
    if table.ndim != count or not table.size:
        remedy = " For a zero-sum game, pass A and -A." if (count, table.ndim) == (1, 2) else ""
        raise ModelError(
            f"from_payoffs takes a table for each player, with an axis for each player. It got "
            f"{count}, and table {number} has shape {table.shape}.{remedy}"
        )
    return table


def _expected(table: Array | cp.Expression, strategies: list[cp.Variable]) -> cp.Expression:
    """The table, averaged over one axis after another.

    A large part that all payoffs share is added afterwards, so that it does not drown their
    differences in the gradients. Only whole numbers allow that: the differences of others carry the
    rounding of the large part, and would pass for exact without it.
    """
    is_whole = isinstance(table, np.ndarray) and bool((table == table.round()).all())
    if is_whole and np.abs(table).min() > _BASE_LEVEL * np.ptp(table) > 0:
        return _expected(table - table.min(), strategies) + table.min()
    if len(strategies) == 2:
        return strategies[0] @ table @ strategies[1]
    for x in strategies[:-1]:
        table = x @ table.reshape((x.size, table.size // x.size), order="C")
    return table @ strategies[-1]
