"""The env's observation and action map for batches of one problem, outside the env."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flexenv.family.batches import SCRATCH_ROWS, Tables, invert_cases, observe_cases, plan_cases, write_frames
from flexenv.family.coefficients import COEFFICIENTS
from flexenv.family.levels import HORIZON, LEVEL_ROWS, Ahead, Levels
from flexenv.family.spaces import (
    DEFAULT_MAX_PRODUCTS,
    MOST_PRODUCTS,
    Observations,
    action_space,
    as_dict,
    check_room,
    observation_size,
    observation_space,
)
from flexenv.plant.feasibility import check_plans
from flexenv.problem.catalogue import InstanceLike, load_problem
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.problem.problem import Problem
from flexenv.problem.states import as_stock
from flexenv.support.compiled import Float32s, Floats, Ints
from flexenv.support.errors import InputError, check_count

HANDLED_FIELDS = (
    "lead_time",
    "lost_sale_cost",
    "setup_cost",
    "setup_time",
    "capacity_use",
    "min_batch",
    "batch_multiple",
    "setup_carryover",
    "capacity",
)
SCALE_STATES = 12  # the most that the reward's scale is averaged over


def problem_from(source: InstanceLike | Problem) -> Problem:
    loaded = source if isinstance(source, Problem) else load_problem(source)
    return model_of(loaded) if isinstance(loaded, Instance) else loaded


def scale_states(states: int) -> Ints:
    count = min(states, SCALE_STATES)
    return np.arange(count) * states // count


class FamilyCodec:
    """What `FlexCapFamily-v0` shows of one problem, and what it makes of actions, for your own loops.

    The methods take one system, or a batch with one system a row.

    Args:
        instance: An instance or a replay, or its name, file or dict.
        max_products: The rows of an observation. By default 12, or the problem's products if they are more.

    Attributes:
        observation_space: The env's.
        action_space: The env's.
    """

    rule = COEFFICIENTS

    def __init__(self, instance: InstanceLike | Problem, max_products: int | None = None) -> None:
        self.problem = problem = problem_from(instance)
        problem.require("FlexCapFamily-v0", *HANDLED_FIELDS)
        room = max(DEFAULT_MAX_PRODUCTS, problem.products) if max_products is None else max_products
        self.max_products = check_count("max_products", room, 1, max(MOST_PRODUCTS, problem.products))
        check_room(problem, self.max_products)
        self.observation_space = observation_space(self.max_products)
        self.action_space = action_space(self.max_products)

    def _frames(self, background_size: int) -> tuple[Floats, Float32s]:
        problem, outlook = self.problem, self.problem.outlook(HORIZON)
        ahead = Ahead(
            *(np.array(each, float, order="C") for each in (outlook.mean, outlook.std, outlook.capacity))
        )
        levels = np.empty((problem.states, LEVEL_ROWS, problem.products))
        backgrounds = np.zeros((problem.states, background_size), np.float32)
        write_frames(problem.plant.table, ahead, self.rule, levels, backgrounds)
        return levels, backgrounds

    @cached_property
    def levels(self) -> Floats:
        """The rule's packed `Levels`, [state, row, product]."""
        return self._frames(0)[0]

    @cached_property
    def backgrounds(self) -> Float32s:
        """The part of an observation that does not depend on the stock, [state, number]."""
        self.__dict__["levels"], backgrounds = self._frames(observation_size(self.max_products))
        return backgrounds

    @cached_property
    def reward_scale(self) -> float:
        """The cost that gives a reward of -1."""
        chosen = self.levels[scale_states(self.problem.states)]
        return float(Levels(chosen.swapaxes(0, 1)).cost.sum(axis=1).mean())

    @property
    def tables(self) -> Tables:
        """What the kernels read, with fresh scratch."""
        return Tables(self.levels, self.rule, np.empty((SCRATCH_ROWS, self.problem.products)))

    def observe(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Observations:
        """The env's observation of a state.

        Args:
            inventory: Net inventory, [product] or [case, product].
            demand_state: Needed if there are several. On a replay it is the period.
            pipeline: Needed with lead times: what arrives in k periods, [product, k] or [case, product, k].
            setup: Needed with carry-over: the product that is set up, or -1.

        Returns:
            The dict of `observation_space`, with a first axis of cases if `inventory` has one.
        """
        parts = as_dict(
            observed_rows(self, *as_stock(self.problem, inventory, demand_state, pipeline, setup))
        )
        return parts if np.ndim(inventory) > 1 else {key: part[0] for key, part in parts.items()}

    def plans(
        self,
        actions: ArrayLike,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        """The feasible plans that the env makes of actions.

        Args:
            actions: One number a product, with or without the padding, and a row for each case.
            inventory: As for `observe`.
            demand_state: As for `observe`.
            pipeline: As for `observe`.
            setup: As for `observe`.

        Returns:
            The quantities to make, shaped like `inventory`.
        """
        stock, states = as_stock(self.problem, inventory, demand_state, pipeline, setup)
        try:
            numbers = np.array(actions, float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(f"actions: give numbers, not {actions!r:.60}") from None
        shapes = [(len(states), width) for width in (self.max_products, self.problem.products)]
        if numbers.shape not in shapes or not np.isfinite(numbers).all():
            raise InputError(f"actions: give {self.max_products} finite numbers for each row of inventory")
        return planned(self, numbers, stock, states).T.reshape(np.shape(inventory))

    def actions(
        self,
        plans: ArrayLike,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        """Actions near 0 that ask for these plans, to play or imitate a policy in the env.

        Args:
            plans: Feasible quantities, shaped like `inventory`.
            inventory: As for `observe`.
            demand_state: As for `observe`.
            pipeline: As for `observe`.
            setup: As for `observe`.

        Returns:
            Padded actions. They are float64, because float32 would round a continuous quantity.
        """
        plant = self.problem.plant
        stock, states = as_stock(self.problem, inventory, demand_state, pipeline, setup)
        real = check_plans(np.atleast_2d(plans), plant, stock, states).T.copy()
        invert_cases(plant.table, self.tables, stock, states, real)
        actions = np.pad(real.T, [(0, 0), (0, self.max_products - plant.products)])
        return actions if np.ndim(inventory) > 1 else np.asarray(actions[0])


def observed_rows(codec: FamilyCodec, stock: Floats, states: Ints) -> Float32s:
    """Flat observations [case, number] of packed stock [row, case], unchecked."""
    backgrounds, stock = codec.backgrounds, np.ascontiguousarray(stock, float)
    rows = np.empty((len(states), backgrounds.shape[1]), np.float32)
    observe_cases(codec.problem.plant.table, codec.tables, backgrounds, stock, states, rows)
    return rows


def planned(codec: FamilyCodec, actions: Floats, stock: Floats, states: Ints) -> Floats:
    """Plans [product, case] for finite actions [case, product] and packed stock [row, case], unchecked."""
    plans = np.array(actions[:, : codec.problem.products].T, float, order="C")
    plan_cases(codec.problem.plant.table, codec.tables, np.ascontiguousarray(stock, float), states, plans)
    return plans
