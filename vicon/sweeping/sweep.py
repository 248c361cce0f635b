"""`vicon.sweep`."""

from __future__ import annotations

import inspect
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import dense
from vicon.display.summary import Quantity, distinct
from vicon.errors import ModelError, warn
from vicon.model.problem import Problem
from vicon.model.solvable import Solvable
from vicon.result import Result
from vicon.solving import progress
from vicon.solving.options import Options
from vicon.sweeping.point import Answer, Point, failure, solve_at, unsolved
from vicon.sweeping.transport import Shipment, work
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import Labels, aligned
from vicon.symbolic.leaves import is_callback, restoring


def sweep(
    model: Any,
    values: Mapping[cp.Parameter, Iterable[Any]],
    executor: Executor | None = None,
    **options: Any,
) -> list[Result]:
    """Solve a model at each of several values of its parameters.

    The parameters, the variables and the dual values are afterwards what they were before. A point
    whose solve raises gets the status `"error"`, with the cause as its `message`. One
    `ConvergenceWarning` at the end names the points that failed or stopped short. After Ctrl-C,
    the finished points keep their results, and the others have the status `"interrupted"`.

    Args:
        model: A `VI`, `Game` or `Problem`, or anything else with a `solve` method.
        values: `{parameter: its values}`. Several parameters move together, so their lists must
            be equally long. A DataFrame has a row for each point.
        executor: A `concurrent.futures` executor, or Dask's `client.get_executor()`. Without one,
            the points are solved in order, each from the last solution.
        **options: Passed to each `solve`.

    Returns:
        A `Result` for each point, in order. `result[expression]` uses that point's values of the
            variables and the parameters.
    """
    if not callable(getattr(model, "solve", None)):
        raise ModelError(f"sweep takes a model with a solve method, not {trees.describe(model)}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    labels = Labels(model._labelled() if isinstance(model, Solvable) else ())
    points = _points(values, labels)
    identity.mark([*values, *identity.objects(_roots(model))])
    _require_fit(model, list(values), options)
    answers: dict[int, Answer] = {}
    if executor is None:
        found = _in_order(model, points, options)
    else:
        found = _on(executor, model, points, options)
    with progress.bar("sweep", options.get("verbose"), "point") as bar, closing(found):
        try:
            bar.state = progress.State("sweep", 0, len(points))
            for number, answer in found:
                answers[number] = answer
                bar.state = progress.State("sweep", len(answers), len(points))
        except KeyboardInterrupt:
            pass
    message = "The sweep was interrupted before this point was solved."
    left = Answer(unsolved("interrupted", message), (message,))
    ordered = [answers.get(number, left) for number in range(len(points))]
    _warn_once(ordered)
    return _with_settings([answer.result for answer in ordered], points, model, labels)


def _with_settings(
    results: Sequence[Any], points: Sequence[Point], model: Any, labels: Labels
) -> list[Any]:
    """Each result with the values that were set for it, and with the model's labels."""
    source = model if isinstance(model, Solvable) else None
    # Among all the model's parameters, two of one name are told apart as in any other result.
    held = trees.parameters([*_roots(model), *(points[0] if points else ())])
    blanks = distinct(Quantity(p.name(), np.zeros(p.shape), labels.of(p)) for p in held)
    by_id = {p.id: blank for p, blank in zip(held, blanks, strict=True)}
    found = []
    for result, point in zip(results, points, strict=True):
        if isinstance(result, Result):
            swept = [_setting(by_id[p.id], value) for p, value in point.items()]
            result = replace(result, _swept=swept, _source=result._source or source)
        found.append(result)
    return found


def _setting(blank: Quantity, value: Any) -> Quantity:
    """NaN stands for a value that does not fit the parameter."""
    try:
        return replace(blank, value=dense(value).reshape(blank.value.shape).copy())
    except (TypeError, ValueError):
        return replace(blank, value=blank.value + np.nan)


def _listed(parameter: cp.Parameter, given: Any, labels: Labels) -> list[Any]:
    """A DataFrame has a row for each point. Values from pandas are matched to the labels."""
    if hasattr(given, "iterrows"):  # its own iteration would give the names of its columns
        given = [row if parameter.shape else row.squeeze() for _, row in given.iterrows()]
    axes, what = labels.of(parameter), f"a value of {parameter.name()}"
    try:
        found = list(given)
    except TypeError:
        raise ModelError(
            f"the values of {parameter.name()} must be a list, not {given!r}."
        ) from None
    return [aligned(v, axes, what).to_numpy() if hasattr(v, "iloc") else v for v in found]


def _points(values: Any, labels: Labels) -> list[Point]:
    if not isinstance(values, Mapping) or not values:
        raise ModelError("sweep takes a dict {parameter: its values} with at least one entry.")
    columns = []
    for parameter, given in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"sweep varies a cp.Parameter, not {trees.describe(parameter)}.")
        columns.append(_listed(parameter, given, labels))
    if len({len(column) for column in columns}) > 1:
        counts = ", ".join(f"{p.name()} has {len(c)}" for p, c in zip(values, columns, strict=True))
        raise ModelError(
            f"the parameters move together, so they need equally many values: {counts}. "
            "For a grid, list its points with itertools.product."
        )
    return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]


def _require_fit(
    model: Any, parameters: Sequence[cp.Parameter], options: Mapping[str, Any]
) -> None:
    """Refuse at once what would fail at every point, or change nothing."""
    if not isinstance(model, Solvable):
        return
    own = {key: value for key, value in options.items() if key in Options.__annotations__}
    Options(**own)
    held = trees.parameters(model._roots())
    known, may_read_any = {p.id for p in held}, model._is_callable or any(map(is_callback, held))
    for parameter in parameters:
        if any(parameter is chosen for chosen in _chosen(model)):
            raise ModelError(
                f"the parameter {parameter.name()} is the leader's to choose, so this Problem "
                "would ignore its values. Sweep the followers' model instead."
            )
        if parameter.id not in known and not may_read_any:
            raise ModelError(f"the parameter {parameter.name()} is not part of this model.")


def _in_order(
    model: Any, points: Sequence[Point], options: Mapping[str, Any]
) -> Generator[tuple[int, Answer], None, None]:
    # A published recursion's output depends on its start, so all its points get the same one.
    is_warm = _takes_start(model) and options.get("accelerate", True)
    # A callable may read a parameter unseen, and then nothing derived from it can be kept.
    is_opaque = isinstance(model, Solvable) and model._is_callable
    with (
        restoring([*points[0], *_written(model), *_chosen(model)] if points else []),
        _keeping_status(model),
    ):
        for number, point in enumerate(points):
            with progress.bar("point", verbose=False):
                answer = solve_at(model._afresh() if is_opaque else model, point, options)
            yield number, answer
            if not isinstance(result := answer.result, Result):
                continue
            # A callback stops only its own point, and Ctrl-C the whole sweep.
            if result.status == "interrupted" and "callback" not in result.message:
                return
            if is_warm and result.status in ("optimal", "stationary"):
                options = {**options, "start": {v: result[v] for v in result._variables}}


@contextmanager
def _keeping_status(model: Any) -> Iterator[None]:
    names = ("status", "value") if isinstance(model, Problem) else ()
    before = {name: getattr(model, name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(model, name, value)


def _takes_start(model: Any) -> bool:
    try:
        return "start" in inspect.signature(model.solve).parameters
    except (TypeError, ValueError):
        return False


def _roots(model: Any) -> list[Any]:
    """The model's expressions and constraints, where they can be known."""
    if isinstance(model, Solvable):
        return model._roots()
    return [model.objective.args[0], *model.constraints] if isinstance(model, cp.Problem) else []


def _chosen(model: Any) -> Sequence[cp.Parameter]:
    return model.choose if isinstance(model, Problem) else ()


def _written(model: Any) -> list[cp.Variable]:
    """The variables and dual variables that a solve sets."""
    roots = _roots(model)
    constraints = [root for root in roots if isinstance(root, cp.Constraint)]
    return [*trees.variables(roots), *(dual for c in constraints for dual in c.dual_variables)]


def _on(
    executor: Executor, model: Any, points: Sequence[Point], options: Mapping[str, Any]
) -> Generator[tuple[int, Answer], None, None]:
    if not points:
        return
    quiet = {"verbose": False} if isinstance(model, Solvable) else {}
    shipment = Shipment(model, list(points[0]), quiet | dict(options))
    futures: dict[Future[Any], int] = {}
    try:
        for number, point in enumerate(points):
            try:
                values = shipment.values(point)
            except Exception as error:
                yield number, failure(error)
                continue
            try:
                futures[executor.submit(work, shipment.parcel, values)] = number
            except BrokenExecutor as error:
                yield number, failure(error)
        for future in as_completed(futures):
            try:
                answer = shipment.open(future.result())
            except Exception as error:
                answer = failure(error)
            yield futures[future], answer
    finally:
        for future in futures:
            future.cancel()


def _warn_once(answers: Sequence[Answer]) -> None:
    if troubled := [number for number, answer in enumerate(answers) if answer.warnings]:
        listed = ", ".join([*map(str, troubled[:8]), *["..."] * (len(troubled) > 8)])
        warn(
            f"{len(troubled)} of the sweep's {len(answers)} points had trouble (at {listed}). "
            f"Point {troubled[0]}: {answers[troubled[0]].warnings[0]}"
        )
