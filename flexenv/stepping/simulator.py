"""A batch of systems stepped by actions: the engine of the single env, the vector env and the SB3 adapter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.demand.streams import Purpose, child_keys
from flexenv.problem import dynamics
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.dynamics import advance_inline, period_cost, transition
from flexenv.problem.model import model_of
from flexenv.problem.plans import capacity_used
from flexenv.problem.states import extras, quantities, stock_of
from flexenv.stepping.plant_spaces import WORK_ROWS, write_plant_observations, write_plant_plans
from flexenv.stepping.spaces import BACKORDER, HOLDING, Codec, write_observations, write_plans
from flexenv.support.compiled import Float32s, Floats, Ints, brief_kernel, inline_kernel
from flexenv.support.errors import InputError, TooLargeError, check_choice, check_count
from flexenv.support.inlining import shaped

REWARD_MODES = ("realized", "expected")
MAX_ENVS = 2**20
MAX_CELLS = 2**25  # envs x rows of stock
FIRST_BLOCK = 64  # periods drawn after a reset; blocks then grow, so that short episodes waste little
# A step's record is [row, env]: a block of rows for each of these, one row a product ...
PRODUCTION, DEMAND, INVENTORY = range(3)
# ... on a plant, the rest of the stock and each product's lost sales; and then these two.
COST, REWARD = -2, -1
FLOAT32 = np.dtype(np.float32)


@inline_kernel
def _are_valid(actions: Floats, envs: int, products: int) -> bool:
    if actions.shape[-1] != products or actions.size != envs * products:
        return False
    finite, row = True, shaped(actions, 1, actions.size)
    for i in range(actions.size):
        finite &= abs(row[0, i]) < np.inf
    return finite


@inline_kernel
def _step(
    settings: Floats,
    actions: Floats,
    inventory: Floats,
    demand: Floats,
    states: Ints,
    t: int,
    observations: Float32s,
    record: Floats,
) -> float:
    products, envs = inventory.shape
    work = record[3 * products :]
    write_plans(settings, actions, inventory, states[t], record[:products], work)
    costs, rewards = record[COST], record[REWARD]
    for i in range(envs):
        costs[i] = 0.0
    for n in range(products):
        holding, backorder = settings[HOLDING, n], settings[BACKORDER, n]
        stock, sold = inventory[n], demand[n, t]
        made, sold_copy, stock_copy = (
            record[n],
            record[DEMAND * products + n],
            record[INVENTORY * products + n],
        )
        for i in range(envs):
            stock[i] = stock_copy[i] = transition(stock[i], made[i], sold[i])[1]
            sold_copy[i] = sold[i]
            costs[i] += period_cost(stock[i], holding, backorder)
    write_observations(settings, inventory, states[t + 1], observations, work[1:])
    for i in range(envs):
        rewards[i] = -costs[i]
    return float(costs[0])


@brief_kernel
def _step_kernel(
    settings: Floats,
    actions: Floats,
    inventory: Floats,
    demand: Floats,
    states: Ints,
    t: int,
    observations: Float32s,
    record: Floats,
) -> float:
    """Return the first env's cost, or -1 with nothing changed if the actions are not valid.

    It takes arrays of any rank, which saves the single env from reshaping them in Python.
    """
    products, envs = inventory.shape
    if not _are_valid(actions, envs, products):
        return -1.0
    actions, record = shaped(actions, envs, products), shaped(record, 3 * products + 2, envs)
    observations = shaped(observations, envs, observations.size // envs)
    return _step(settings, actions, inventory, demand, states, t, observations, record)


@brief_kernel
def _plant_step_kernel(
    plant: Floats,
    settings: Floats,
    levels: Floats,
    queue: Floats,
    work: Floats,
    actions: Floats,
    stock: Floats,
    demand: Floats,
    states: Ints,
    t: int,
    observations: Float32s,
    record: Floats,
) -> float:
    """`_step_kernel` for any plant. `levels` gets those of `advance`; `work` ends with the old set-up."""
    (rows, envs), products = stock.shape, plant.shape[1]
    if not _are_valid(actions, envs, products):
        return -1.0
    record = shaped(record, record.size // envs, envs)
    observations = shaped(observations, envs, observations.size // envs)
    plans, sold = record[:products], record[products : 2 * products]
    write_plant_plans(plant, settings, shaped(actions, envs, products), stock, states[t], plans, queue, work)
    for n in range(products):
        for i in range(envs):
            sold[n, i] = demand[n, t, i]
    for i in range(envs):
        work[WORK_ROWS, i] = stock[rows - 1, i]
    advance_inline(plant, stock, plans, sold, levels)
    for row in range(rows):
        for i in range(envs):
            record[INVENTORY * products + row, i] = stock[row, i]
    costs, rewards = record[COST], record[REWARD]
    for i in range(envs):
        costs[i] = levels[products, i] if len(levels) > products else 0.0
    for n in range(products):
        holding, shortage = plant[dynamics.HOLDING, n], plant[dynamics.SHORTAGE, n]
        lost = record[INVENTORY * products + rows + n]
        for i in range(envs):
            left = levels[n, i] - sold[n, i]
            costs[i] += period_cost(left, holding, shortage)
            lost[i] = stock[n, i] - left
    for i in range(envs):
        rewards[i] = -costs[i]
    write_plant_observations(plant, settings, stock, states[t + 1], observations, work[0])
    return float(costs[0])


class Simulator:
    """`envs=None` makes one system whose arrays have no batch axis."""

    def __init__(self, instance: InstanceLike, envs: int | None, action_mode: str, reward_mode: str) -> None:
        check_choice("reward_mode", reward_mode, REWARD_MODES)
        self.envs = 1 if envs is None else check_count("num_envs", envs, 1, MAX_ENVS)
        self.instance = load_instance(instance)
        products = self.instance.num_products
        self.model = model_of(self.instance)
        if self.envs * (rows := len(self.model.initial)) > MAX_CELLS:
            raise TooLargeError(f"num_envs: with {products:,} products use at most {MAX_CELLS // rows:,}")
        self.codec = Codec(self.model, action_mode)
        self.stock = np.zeros((rows, self.envs))
        self.is_plant = bool(self.model.features)
        self._levels = np.empty((self.model.level_rows * self.is_plant, self.envs))
        self._queue = np.empty((2, products))
        self._work = np.full((WORK_ROWS + 1, self.envs * self.is_plant), -1.0)
        self.started = False
        batch = () if envs is None else (self.envs,)
        self._action_shape, self._rank = (*batch, products), len(batch) + 1
        self.observation_shape = (*batch, self.codec.observation_size)
        self.record_shape = ((2 + self.is_plant) * products + rows + 2, *batch)
        self.expects = reward_mode == "expected"
        self._keys = np.random.default_rng().integers(2**64, size=self.envs, dtype=np.uint64)
        # The block of demand in use: when it began for each env, and the place in it.
        self._clocks = np.zeros(self.envs, np.int64)
        self._demand = np.empty((products, 0, self.envs))
        self._states = np.zeros((1, self.envs), np.int64)
        self._t = self._periods = 0
        self._replaying = self.replay_ended = False

    @property
    def inventory(self) -> Floats:
        return self.stock[: self.model.products]

    @property
    def states(self) -> Ints:
        return np.array(self._states[self._t])

    def parts(self, records: Floats) -> dict[str, Any]:
        """Views of records [case, row], by their keys in `info`. `setup` is a column of floats."""
        model, n = self.model, self.model.products
        parts = {
            "production": records[:, :n],
            "demand": records[:, n : 2 * n],
            "inventory": records[:, 2 * n : 3 * n],
        }
        if model.depth:
            parts["pipeline"] = records[:, 3 * n : (3 + model.depth) * n].reshape(-1, n, model.depth)
        if model.carryover:
            parts["setup"] = records[:, COST - n - 1 : COST - n]
        if "lost_sale_cost" in model.features:
            parts["lost"] = records[:, COST - n : COST]
        return parts

    def info(self, record: Floats | None = None) -> dict[str, Any]:
        """Each env's figures from a step's record, or else those that follow a reset."""
        if record is None:
            record = np.zeros((self.record_shape[0], self.envs))
            record[INVENTORY * self.model.products :][: len(self.stock)] = self.stock
        info = {"cost": record[COST], **self.parts(record.T)}
        if self.model.carryover:
            info["setup"] = info["setup"][:, 0].astype(np.int64)
        return info

    def last_use(self, env: int, production: Floats) -> tuple[float, float]:
        """The capacity that the last period's production used, and that it had."""
        used = capacity_used(self.model, production[None], self._work[WORK_ROWS:, env : env + 1])[0]
        return float(used), float(self.model.capacities[self._states[max(self._t - 1, 0), env]])

    def observe(self) -> Float32s:
        return self.codec.observations(self.stock.T, self.states).reshape(self.observation_shape)

    def usual_start(self) -> dict[str, Any]:
        """The defaults of the options of `reset`."""
        rest = {name: values[0] for name, values in extras(self.model, self.model.initial[:, None]).items()}
        return {"inventory": self.model.start, "demand_state": 0, **rest}

    def _start(self, options: Mapping[str, Any]) -> tuple[Floats, Ints]:
        """The stock and the demand states that the options ask for."""
        usual = self.usual_start()
        options = {**usual, **options}
        model, shape = self.model, (self.envs, self.instance.num_products)
        inventory = quantities("inventory", options["inventory"], model.whole_units)
        if inventory.shape not in (shape, shape[1:]):
            raise InputError(
                f"inventory: give {shape[1]} numbers, one a product, not shape {inventory.shape}"
            )
        for name, field in (("pipeline", "lead_time"), ("setup", "setup_carryover")):
            if name in options and name not in usual and self.is_plant:
                raise InputError(f"{name}: this instance has no {field}, so leave the option out")
        stock = stock_of(
            model, np.broadcast_to(inventory, shape), options.get("pipeline"), options.get("setup")
        )
        states = np.asarray(options["demand_state"])
        if (
            states.dtype.kind not in "iu"
            or states.shape not in ((), shape[:1])
            or not np.isin(states, range(model.states)).all()
        ):
            raise InputError(f"demand_state: give a whole number from 0 to {model.states - 1}, not {states}")
        return stock, states

    def reset(
        self,
        seeds: Sequence[int | None] = (),
        options: Mapping[str, Any] | None = None,
        mask: NDArray[np.bool_] | None = None,
        purpose: Purpose = Purpose.ENVIRONMENT,
    ) -> Float32s:
        """Start new episodes. Without a seed, an env's next episode follows from its last seed."""
        options = options or {}
        stock, states = (
            self._start(options) if options else (self.model.initial[:, None], np.zeros(1, np.int64))
        )
        replay = None if "demand" not in options else self._history(options, int(states.flat[0]))

        chosen = np.ones(self.envs, bool) if mask is None else mask
        keys = self._keys.copy()
        for env, seed in enumerate(seeds):
            if seed is not None:
                keys[env] = seed % 2**64
        self._keys = np.where(chosen, child_keys(keys, -int(purpose)), self._keys)
        np.copyto(self.stock, stock, where=chosen)
        self._clocks = np.where(chosen, 0, self._clocks + self._t)
        self._states = np.where(chosen, states, self.states).astype(np.int64)[None]
        self._t = self._periods = 0
        self._replaying, self.replay_ended, self.started = replay is not None, False, True
        if replay is not None:
            self._demand, self._states = replay
            self._periods = self._demand.shape[1]
        return self.observe()

    def _history(self, options: Mapping[str, Any], first_state: int) -> tuple[Floats, Ints]:
        model = self.model
        demand = quantities("demand", options["demand"], model.whole_units)
        if self._rank > 1:
            raise InputError("demand: only the single env replays a history; use gym.make")
        if demand.ndim != 2 or demand.shape[1] != model.products or not len(demand) or demand.min() < 0:
            raise InputError(f"demand: give rows of {model.products} quantities from 0 up, one row a period")
        if "demand_states" not in options and model.cycle < model.states:
            raise InputError("demand_states: this instance's states are random, so give one for each period")
        states = [first_state]
        for _ in demand[1:]:
            states.append(int(model.transitions[states[-1]].argmax()))
        path = np.asarray(options.get("demand_states", states))
        if (
            path.dtype.kind not in "iu"
            or path.shape != (len(demand),)
            or not np.isin(path, range(model.states)).all()
        ):
            raise InputError(f"demand_states: give {len(demand)} whole numbers from 0 to {model.states - 1}")
        path = np.append(path, model.transitions[path[-1]].argmax()).astype(np.int64)
        return np.ascontiguousarray(demand.T)[:, :, None].copy(), path[:, None].copy()

    def _draw_block(self) -> None:
        if not self.started:
            raise InputError("step: call reset() first")
        if self._replaying:
            raise InputError("step: the replayed history has ended; call reset()")
        sampler = self.model.sampler
        self._clocks += self._t
        self._periods = min(max(4 * self._periods, FIRST_BLOCK), 1024, sampler.block_periods(self.envs))
        self._demand, self._states, _ = sampler.block(self._keys, self._clocks, self.states, self._periods)
        self._t = 0

    def _refusal(self, actions: Floats) -> InputError:
        if actions.shape != self._action_shape:
            return InputError(f"action: give shape {self._action_shape}, not {actions.shape}")
        return InputError("action: holds NaN or infinity; give finite numbers")

    def step(self, actions: Any) -> tuple[Float32s, Floats, float]:
        """Return fresh observations, a fresh record, and the first env's cost."""
        observations, record = np.empty(self.observation_shape, FLOAT32), np.empty(self.record_shape)
        return observations, record, self.step_into(actions, observations, record)

    def step_into(self, actions: Any, observations: Float32s, record: Floats) -> float:
        try:
            actions = np.ascontiguousarray(actions)
            if actions.dtype is not FLOAT32 and actions.dtype != float:
                actions = actions.astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"action: give an array of numbers with shape {self._action_shape}") from None
        if actions.ndim != self._rank:  # the kernel checks the rest, in less time
            raise self._refusal(actions)
        if (t := self._t) == self._periods:
            self._draw_block()
            t = 0
        if self.is_plant:
            cost = _plant_step_kernel(
                self.model.plant.table,
                self.codec.settings,
                self._levels,
                self._queue,
                self._work,
                actions,
                self.stock,
                self._demand,
                self._states,
                t,
                observations,
                record,
            )
        else:
            cost = _step_kernel(
                self.codec.settings, actions, self.stock, self._demand, self._states, t, observations, record
            )
        if cost < 0:
            raise self._refusal(actions)
        self._t = t + 1
        if self._replaying:
            self.replay_ended = self._t == self._periods
        if self.expects:
            levels = self._levels if self.is_plant else self.stock + self._demand[:, t]
            record.reshape(-1, self.envs)[REWARD] = -self.model.expected_costs(levels, self._states[t])
        return cost
