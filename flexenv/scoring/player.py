"""A user's policy as the evaluator and the planner play it: with its memory, seeded, and checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.scoring.probes import Batch, Decide, rows_interact, shared_noise, state_in
from flexenv.scoring.rows import as_array, row_by_row
from flexenv.scoring.user_code import blaming, describe_error, generator_states, seeded, warn
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError, InputError

KEPT_PERIODS = (1, 8, 64, 200, 2000)  # whose states are kept for the trials
ONE_ROW = "score it one row at a time, as flexenv.row_by_row(policy)"
OWN_DRAWS = "draw for each row, as in np.random.normal(size=inventory.shape), or " + ONE_ROW


def _copy(batch: Batch) -> Batch:
    return {name: np.array(values) for name, values in batch.items()}


@dataclass(eq=False)
class Player:
    """Called like any policy. Row i is the same chain from one `reset` to the next."""

    decide: Decide = field(repr=False)
    problem: Problem = field(repr=False)
    forget: Callable[[], object] | None = field(default=None, repr=False)
    # Only a model under wrappers, whose envs replay the demand, is told it.
    foresee: Callable[[Floats, Ints], None] | None = field(default=None, repr=False)
    source: str = ""  # on the command line, where an error is one line that names it

    def __post_init__(self) -> None:
        self._periods, self._kept = 0, list[Batch]()
        self._last: Batch | None = None

    def __call__(
        self, inventory: Any, demand_state: Any = None, pipeline: Any = None, setup: Any = None
    ) -> Floats:
        given = {"inventory": inventory, "demand_state": demand_state, "pipeline": pipeline, "setup": setup}
        batch = {name: values for name, values in given.items() if values is not None}
        self._periods, self._last = self._periods + 1, _copy(batch)
        if self._periods in KEPT_PERIODS:
            self._kept.append(self._last)
        try:
            plans: Floats = as_array(self.decide(batch))
        except (Exception, SystemExit):
            with blaming(self.source):  # entered only now, since this runs every period
                raise
        return plans

    def reset(self) -> None:
        self._periods, self._kept, self._last = 0, [], None
        if self.forget:
            with blaming(self.source):
                self.forget()

    def _is_feasible(self, decide: Decide, batch: Batch) -> bool:
        try:
            check_plans(as_array(decide(_copy(batch))), self.problem.plant, *state_in(batch, self.problem))
        except (Exception, SystemExit):
            return False
        return True

    def explain_failure(self, error: Exception) -> None:
        """Raise a better error if the last batch failed only for being a batch."""
        if self._last is None or self.foresee or self._is_feasible(self.decide, self._last):
            return
        if self._is_feasible(lambda batch: row_by_row(lambda **row: self.decide(row))(**batch), self._last):
            raise InputError(
                f"policy: it works on one state, but fails on a batch of them, one a row; {ONE_ROW}. "
                f"The failure was: {describe_error(error)}"
            ) from None

    def check_rows(self, *, drew: bool) -> None:
        """Refuse a policy whose chains were not independent. `drew`: it used the global generators."""
        if self.foresee or not self._kept or len(self._kept[0]["inventory"]) < 2:
            return

        def decide(batch: Batch) -> Floats:
            with blaming(self.source):
                return np.array(as_array(self.decide(_copy(batch))), dtype=float)

        scale = self.problem.scale if isinstance(self.problem, Model) else self.problem.plant.rate
        tolerance, last = 1e-4 * float(scale.min()), self._kept[-1]
        if rows_interact(decide, self._kept, tolerance):
            raise InputError(
                "policy: its plan for one row depends on the other rows, which are separate chains. Sum and "
                f"compare along the last axis (axis=-1), or {ONE_ROW}"
            )
        if drew or not np.array_equal(decide(last), decide(last)):
            if shared := shared_noise(decide, last, tolerance):
                raise InputError(
                    "policy: all chains share one random draw, which would make the interval too narrow; "
                    + OWN_DRAWS
                )
            if shared is None:
                warn(
                    "this policy's plans jump alike in all chains; if they share a random draw, the interval "
                    f"is too narrow: {OWN_DRAWS}"
                )


def restart(policy: object) -> None:
    """Call this whenever the chains start anew."""
    if isinstance(policy, Player):
        policy.reset()


def announce(policy: object, demand: Floats, states: Ints) -> None:
    """Call this before the periods of `demand` [period, chain, product] and `states` [period, chain]."""
    if isinstance(policy, Player) and policy.foresee:
        policy.foresee(demand, states)


@contextmanager
def playing(
    policy: object, seed: int, demand: Floats | None = None, states: Ints | None = None
) -> Iterator[None]:
    """One run of what `as_policy` gave, from a blank memory and a seed, with its faults explained.

    A replay of one chain gives its `demand` [period, product] and `states` [period] here.
    """
    if not isinstance(policy, Player):
        yield
        return
    with seeded(seed):
        policy.reset()
        if demand is not None and states is not None:
            announce(policy, demand[:, None], states[:, None])
        before = generator_states()
        try:
            yield
        except Exception as error:
            if isinstance(error, ConvergenceError):  # chains that move as one never seem to settle
                policy.check_rows(drew=generator_states() != before)
            policy.explain_failure(error)
            raise
        policy.check_rows(drew=generator_states() != before)
        policy.reset()
