"""Writing a linear or mixed-integer program with arrays of variables, and solving it with scipy's HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError

ABSENT = -1  # the number of a variable or constraint that does not exist: terms with it are left out


class Solution(NamedTuple):
    values: Floats  # with a last 0, so that `values[ABSENT]` is 0
    cost: float


def _numbered(first: int, where: Any) -> Ints:
    return np.where(where, first + np.cumsum(where).reshape(where.shape) - 1, ABSENT)


class LinearProgram:
    """Minimises a cost over variables from 0 up. Variables and constraints are arrays of their numbers.

    For example, `stock[1:] - stock[:-1] == change` is

        balance = program.equal(change)
        program.add(balance, stock[1:])
        program.add(balance, stock[:-1], -1)

    The solver's tolerances are absolute, so choose units in which quantities and costs are near 1.
    """

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self.costs, self.highest, self._limits = np.empty((3, 0))
        self._is_equal = np.empty(0, bool)
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        self._matrix: Any = None

    def variables(self, cost: ArrayLike, highest: ArrayLike = np.inf, where: ArrayLike = True) -> Ints:
        """New variables, shaped as the arguments broadcast. They exist only `where` that is true."""
        cost, highest, where = np.broadcast_arrays(cost, highest, where)
        numbers = _numbered(len(self.costs), where)
        self.costs, self.highest = np.append(self.costs, cost[where]), np.append(self.highest, highest[where])
        return numbers

    def _constraints(self, limit: ArrayLike, where: ArrayLike, is_equal: bool) -> Ints:
        limit, where = np.broadcast_arrays(limit, where)
        numbers = _numbered(len(self._limits), where)
        self._limits = np.append(self._limits, limit[where])
        self._is_equal = np.append(self._is_equal, np.full(np.count_nonzero(where), is_equal))
        return numbers

    def at_most(self, limit: ArrayLike, where: ArrayLike = True) -> Ints:
        """New constraints, each that the sum of its terms is at most its `limit`."""
        return self._constraints(limit, where, False)

    def equal(self, total: ArrayLike, where: ArrayLike = True) -> Ints:
        """New constraints, each that the sum of its terms is its `total`."""
        return self._constraints(total, where, True)

    def add(self, constraints: Ints, variables: Ints, factors: ArrayLike = 1.0) -> None:
        """Add the terms `factors * variables`. A constraint that is broadcast gets a sum."""
        constraints, variables, factors = np.broadcast_arrays(constraints, variables, factors)
        exists = (constraints != ABSENT) & (variables != ABSENT) & (factors != 0)
        self._terms.append((constraints[exists], variables[exists], factors[exists]))
        self._matrix = None

    @property
    def matrix(self) -> Any:
        if self._matrix is None:
            rows, columns, factors = map(np.concatenate, zip(*self._terms, strict=True))
            places = rows.astype(np.int32), columns.astype(np.int32)
            self._matrix = sparse.csc_array((factors, places), (len(self._limits), len(self.costs)), float)
        return self._matrix

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and the most that each constraint's terms may sum to."""
        return np.where(self._is_equal, self._limits, -np.inf), self._limits

    def _checked(self, result: Any, is_usable: bool) -> Solution:
        if not is_usable or result.x is None:
            raise ConvergenceError(f"{self.subject}: the program was not solved: {result.message}")
        return Solution(np.append(result.x.clip(min=0), 0.0), float(result.fun))

    def solve_by_interior_point(self) -> Solution:
        """The optimum of a large linear program, at a vertex."""
        rows, is_equal = self.matrix.tocsr(), self._is_equal
        result = optimize.linprog(  # type: ignore[call-overload]
            self.costs,
            A_ub=rows[~is_equal],
            b_ub=self._limits[~is_equal],
            A_eq=rows[is_equal],
            b_eq=self._limits[is_equal],
            bounds=np.column_stack([np.zeros(len(self.costs)), self.highest]),
            method="highs-ipm",
        )
        return self._checked(result, result.success)
