"""A user's Python callable: how it is called, and whether its values can be trusted."""

import contextlib
import inspect
import pickle
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError, ParfracError, RunError
from parfrac.formulas.parser import VARIABLES
from parfrac.inputs.values import shown

# What NumPy says when `if`, `max` or `math.exp` meets an array.
_WANTS_NUMBERS = re.compile("truth value of an array|converted to Python scalars")
# Of the largest value seen. It leaves room for single precision, and for a callable's own solvers.
_SAME_VALUE = 1e-5
# Chance gives the same two unequal values this often in a row less than once in a million.
_REPEATS = 10


class UserCallable:
    """Takes the solver's arrays, which have x last, and shows them to the user as [x, y, z]."""

    def __init__(self, given: Callable[..., Any], key: str, variables: Sequence[str]) -> None:
        self._key = key
        self.text = f"the callable {getattr(given, '__name__', type(given).__name__)}"
        self._takes_arrays = tuple(variables) != ("t",)
        declared = given.pyfunc if isinstance(given, np.vectorize) else given
        if isinstance(given, np.vectorize) and not (given.otypes or given.signature):
            # Left to itself, it rounds all values to integers if the first one is an integer.
            given, self._takes_arrays = declared, False
        self.given = given
        self._in_order, self._by_name = _binding(declared, variables)
        self.variables = tuple(v for v in variables if v in (*self._in_order, *self._by_name))
        self.is_repeatable, self.is_pointwise = True, not self._takes_arrays
        self._is_tried, self._calls, self._largest = False, 0, 0.0

    def __call__(self, **arguments: Any) -> Any:
        """The user's own result, for every variable given by name."""
        return self.given(
            *[arguments[name] for name in self._in_order],
            **{name: arguments[name] for name in self._by_name},
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"given": pickled(self.given)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, given=pickle.loads(state["given"]))

    def __deepcopy__(self, memo: object) -> "UserCallable":
        return self

    def try_out(self, sample: Mapping[str, Any], shape: tuple[int, ...]) -> None:
        """Learn whether it draws random numbers; if not, it is held to be elementwise from now."""
        if not self._is_tried:
            with contextlib.suppress(ParfracError):  # a real fault shows again in the run
                self.is_repeatable = self._repeats(sample, self._evaluate(sample, shape), 2)
            self._is_tried = True

    def evaluate(self, arguments: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """The values, in the `shape` that the arguments broadcast to."""
        result = self._evaluate(arguments, shape)
        if self._is_tried and self.is_repeatable and not self.is_pointwise and result.size > 1:
            # The 1st, 2nd, 4th, 8th... call is checked, which costs a long run nothing.
            if not self._calls & (self._calls + 1):
                if not result.any():
                    return result
                self._check_elementwise(arguments, result)
            self._calls += 1
        return result

    def _evaluate(self, arguments: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        try:
            with np.errstate(all="ignore"):
                returned = self._on_arrays_or_numbers(arguments, shape)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            note = ", and note that it is called with NumPy arrays" * (not self.is_pointwise)
            raise RunError(
                f"{self._key}: {self.text} raised {type(error).__name__}: {error} "
                f"({Path(frame.filename).name}, line {frame.lineno}); mend it{note}"
            ) from error
        return self._as_values(returned, shape[::-1]).T

    def _on_arrays_or_numbers(self, arguments: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
        if self._takes_arrays or not shape:
            try:
                return self(**{name: _turned(v, len(shape)) for name, v in arguments.items()})
            except (TypeError, ValueError) as error:
                if not (shape and _WANTS_NUMBERS.search(str(error))):
                    raise
        self.is_pointwise = True
        columns = [np.broadcast_to(value, shape).ravel().tolist() for value in arguments.values()]
        points = (dict(zip(arguments, point, strict=True)) for point in zip(*columns, strict=True))
        return np.reshape([self(**point) for point in points], shape).T

    def _as_values(self, returned: Any, shape: tuple[int, ...]) -> Array:
        if isinstance(returned, np.ma.MaskedArray) and np.ma.is_masked(returned):
            raise InputError(
                "it returned masked values; fill them, as with values.filled(0)", self._key
            )
        result = np.asarray(returned)
        if result.dtype.kind == "O" and result.ndim:  # as from np.frompyfunc
            result = np.array(result.tolist())
        if result.dtype.kind not in "biuf":
            raise InputError(f"it returned {shown(result)}; return real numbers", self._key)
        result = result.astype(float, copy=False)
        if result.size == 1:
            return np.broadcast_to(result.reshape(()), shape)
        if result.ndim == len(shape):  # with fewer axes, there is no telling which they are
            with contextlib.suppress(ValueError):
                return np.broadcast_to(result, shape)
        raise InputError(
            f"it returned shape {result.shape} for arguments of shape {shape}; "
            "work elementwise, since each call covers only a part of the grid",
            self._key,
        )

    def _check_elementwise(self, arguments: Mapping[str, Any], result: Array) -> None:
        """A point must get the same value by itself as among others."""
        finite = np.where(np.isfinite(result), result, 0)
        self._largest = max(self._largest, np.abs(finite).max())
        for flat in dict.fromkeys((int(finite.argmax()), int(finite.argmin()), result.size // 3)):
            at = tuple(slice(i, i + 1) for i in np.unravel_index(flat, result.shape))
            point = {
                name: np.broadcast_to(value, result.shape)[at] if np.ndim(value) else value
                for name, value in arguments.items()
            }
            try:
                alone = self._evaluate(point, result[at].shape)
            except ParfracError:
                found = "fails for one point alone"
            else:
                if np.allclose(alone, result[at], 0, _SAME_VALUE * self._largest, equal_nan=True):
                    continue
                if not (self._repeats(point, alone) and self._repeats(arguments, result)):
                    return  # it has begun to draw random numbers, or reads something that changes
                where = ", ".join(f"{name} = {np.ravel(v)[0]:g}" for name, v in point.items())
                found = (
                    f"gives {result[at].item():g} at {where} among other points, and "
                    f"{alone.item():g} there alone"
                )
            raise InputError(
                f"{self.text} is not elementwise: it {found}. Each call covers only a part of the "
                "grid, so work out any sum, maximum or spacing, and seed any generator, outside "
                "it; or give an array over the nodes",
                self._key,
            )

    def _repeats(self, arguments: Mapping[str, Any], first: Array, times: int = _REPEATS) -> bool:
        return all(
            np.allclose(self._evaluate(arguments, first.shape), first, 1e-13, 0, equal_nan=True)
            for _ in range(times)
        )


def pickled(given: object) -> bytes:
    """For `pickle.loads`, even if it is a lambda or a local function."""
    try:
        return pickle.dumps(given)
    except (pickle.PicklingError, AttributeError, TypeError):
        import cloudpickle

        return bytes(cloudpickle.dumps(given))


def _turned(value: Any, ndim: int) -> Any:
    """With its axes reversed, and a copy, since a callable may change its arguments in place."""
    if not isinstance(value, np.ndarray):
        return value
    return np.array(value, ndmin=ndim if value.ndim else 0).T


def _binding(
    given: Callable[..., Any], variables: Sequence[str]
) -> tuple[Sequence[str], Sequence[str]]:
    """The variables to pass in order, and those to pass by name, which the callable uses."""
    if isinstance(given, np.ufunc):
        return variables[: given.nin], ()
    try:
        declared = list(inspect.signature(given).parameters.values())
    except (TypeError, ValueError):
        return variables, ()
    if any(p.kind is p.VAR_POSITIONAL for p in declared):
        return variables, ()
    required = [p.name for p in declared if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if set(required) <= set(variables):
        ordered = [p.name for p in declared if p.kind is p.POSITIONAL_ONLY]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in declared)
        taken = variables if takes_any else [p.name for p in declared]
        named = [name for name in variables if name in taken and name not in ordered]
        if required or named or not declared:
            return [name for name in ordered if name in variables], named
        required = [p.name for p in declared[: len(variables)]]
    in_order = variables[:1] if len(required) == 1 and variables[0] == "u" else variables
    if len(required) != len(in_order) or (
        len(variables) > 1
        and any(a != b and a in VARIABLES for a, b in zip(required, in_order, strict=True))
    ):
        raise InputError(
            f"the callable takes ({', '.join(required)}); let it take ({', '.join(variables)})"
        )
    return in_order, ()


def required_arguments(given: Callable[..., Any]) -> list[str]:
    """The names of the arguments that a callable cannot do without."""
    try:
        declared = inspect.signature(getattr(given, "pyfunc", given)).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [p.name for p in named if p.default is p.empty]
