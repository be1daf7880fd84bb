"""A batch of systems stepped by actions: the engine of the single env, the vector env and the SB3 adapter."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.demand.streams import Purpose, child_keys
from flexenv.plant.quantities import capacity_used
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.model import model_of
from flexenv.stepping.options import read_options
from flexenv.stepping.plant_spaces import unpack_scratch
from flexenv.stepping.spaces import Codec, DiscreteCodec
from flexenv.stepping.step import COST, REWARD, Record, memory_layout, record_layout, step_paper, step_plant
from flexenv.support.compiled import Float32s, Floats, Ints
from flexenv.support.errors import InputError, TooLargeError, check_choice, check_count

REWARD_MODES = ("realized", "expected")
MAX_ENVS = 2**20
MAX_CELLS = 2**25  # envs x rows of stock
MAX_MASKS = 2**27  # envs x discrete actions
# Periods drawn after a reset of all envs, and of some. Blocks then grow, so that short episodes waste little.
FIRST_BLOCK, FIRST_BLOCK_OF_SOME, LONGEST_BLOCK = 64, 4, 1024
DRAWS_IN_A_ROW, MAX_DRAWS = 2048, 2**21  # of one product, and of a block
FLOAT32 = np.dtype(np.float32)


def _span(rows: Ints) -> slice:
    return slice(int(rows.min()), int(rows.max()) + 1)


class Simulator:
    """`envs=None` makes one system whose arrays have no batch axis.

    A replayed history is known in advance, so its expected cost is its cost. `replays_own_demand` says that
    histories are draws from the instance, and keeps the instance's expectation.
    """

    def __init__(
        self,
        instance: InstanceLike,
        envs: int | None,
        action_mode: str,
        reward_mode: str,
        replays_own_demand: bool = False,
    ) -> None:
        check_choice("reward_mode", reward_mode, REWARD_MODES)
        self.envs = 1 if envs is None else check_count("num_envs", envs, 1, MAX_ENVS)
        self.instance, self.action_mode, self.reward_mode = load_instance(instance), action_mode, reward_mode
        self.model = model_of(self.instance)
        products, rows = self.model.products, self.model.plant.stock_rows
        if self.envs * rows > MAX_CELLS:
            raise TooLargeError(f"num_envs: with {products:,} products use at most {MAX_CELLS // rows:,}")
        self.codec = Codec(self.model, action_mode)
        self._discrete = self.codec if isinstance(self.codec, DiscreteCodec) else None
        if self._discrete and self.envs * (plans := len(self._discrete.listed.plans)) > MAX_MASKS:
            raise TooLargeError(
                f"num_envs: with {plans:,} discrete actions use at most {MAX_MASKS // plans:,}"
            )
        self.is_plant, self.is_discrete = bool(self.model.features), self._discrete is not None
        self._tables = self.codec.packed_tables

        self._kept_at = inspect.unwrap(memory_layout)(products, rows)
        self._memory = np.zeros((self._kept_at.scratch.stop if self.is_plant else rows, self.envs))
        self._at: Record = inspect.unwrap(record_layout)(products, rows, self.is_plant)
        self.info_rows = self._info_rows()
        self._pipeline_shape = (-1, products, self.model.plant.depth)
        self._batch = () if envs is None else (self.envs,)
        self._rank = len(self._batch) + 1
        self.observation_shape = (*self._batch, self.codec.observation_size)
        self.record_shape = (self._at.rows, *self._batch)

        self.expects = self._expects_draws = reward_mode == "expected"
        self._expects_replays = self.expects and replays_own_demand
        self.started = self._replaying = self.replay_ended = False
        self._keys = np.random.default_rng().integers(2**64, size=self.envs, dtype=np.uint64)
        # The block of demand in use: when it began for each env, and the place in it.
        self._clocks = np.zeros(self.envs, np.int64)
        self._demand = np.empty((products, 0, self.envs))
        self._states = np.zeros((1, self.envs), np.int64)
        self._t = self._periods = 0
        self._next_periods = FIRST_BLOCK
        self._states_before_block = self.states

    def _info_rows(self) -> dict[str, slice]:
        """Each key of `info` but the cost, with its rows in a record."""
        plant, at = self.model.plant, self._at
        stock: Any = Stock.of(plant, np.arange(at.rows, dtype=float)[at.stock, None])
        rows = {"production": at.production, "demand": at.demand, "inventory": _span(stock.inventory)}
        rows |= {name: _span(part) for name in ("pipeline", "setup") if (part := getattr(stock, name)).size}
        return rows | ({"lost": at.lost} if plant.loses_sales.any() else {})

    @property
    def stock(self) -> Floats:
        """Packed, [row, env]. Writing to it changes the systems."""
        stock: Floats = self._memory[self._kept_at.stock]
        return stock

    @property
    def states(self) -> Ints:
        return np.array(self._states[self._t])

    @property
    def _last_states(self) -> Ints:
        return np.array(self._states[self._t - 1] if self._t else self._states_before_block)

    def discrete_codec(self, asked_for: str) -> DiscreteCodec:
        """Libraries look for masks with `hasattr`, so the other modes raise `AttributeError`."""
        if self._discrete is None:
            raise AttributeError(f"{asked_for}: make the env with action_mode='discrete'")
        return self._discrete

    def masks(self) -> NDArray[np.bool_]:
        """The discrete actions that are feasible now."""
        masks = self.discrete_codec("masks").masks(self.stock.T, self._states[self._t])
        return masks.reshape(*self._batch, -1)

    def parts(self, records: Floats) -> dict[str, Any]:
        """Views of records [case, row], by their keys in `info`: all but the cost and the set-up."""
        parts = {key: records[:, rows] for key, rows in self.info_rows.items() if key != "setup"}
        if "pipeline" in parts:
            parts["pipeline"] = parts["pipeline"].reshape(self._pipeline_shape)
        return parts

    def info(self, record: Floats | None = None) -> dict[str, Any]:
        """Each env's figures from the last step's record, or else those that follow a reset."""
        if record is None:
            record = np.zeros((self._at.rows, self.envs))
            record[self._at.stock] = self.stock
        info, by_env = {"cost": record[COST]}, record.T
        for key, rows in self.info_rows.items():
            if key == "setup":
                info[key] = record[rows.start].astype(np.int64)
            elif key == "pipeline":
                info[key] = by_env[:, rows].reshape(self._pipeline_shape)
            else:
                info[key] = by_env[:, rows]
        if self.is_discrete:
            info["action_mask"] = self.masks().reshape(self.envs, -1).view(np.int8)
        return info

    def last_use(self, env: int, production: Floats) -> tuple[float, float]:
        """The capacity that the last period's production used, and that it had."""
        plant, before = self.model.plant, self.stock[:, [env]]
        if plant.carryover:
            scratch = inspect.unwrap(unpack_scratch)(self._memory[self._kept_at.scratch], plant.products)
            Stock.of(plant, before).setup[:] = scratch.queue.kept[env]
        used = capacity_used(plant, production[None], before)[0]
        return float(used), float(plant.capacity[self._last_states[env]])

    def observe(self) -> Float32s:
        return self.codec.observations(self.stock.T, self.states).reshape(self.observation_shape)

    def reset(
        self,
        seeds: Sequence[int | None] = (),
        options: Mapping[str, Any] | None = None,
        mask: NDArray[np.bool_] | None = None,
        purpose: Purpose = Purpose.ENVIRONMENT,
    ) -> Float32s:
        """Start new episodes. Without a seed, an env's next episode follows from its last seed."""
        own = () if mask is None else ("reset_mask",)
        start = read_options(self.model, options or {}, self.envs if self._batch else None, own)
        chosen = np.ones(self.envs, bool) if mask is None else mask
        keys = self._keys.copy()
        for env, seed in enumerate(seeds):
            if seed is not None:
                keys[env] = seed % 2**64
        self._keys = np.where(chosen, child_keys(keys, -int(purpose)), self._keys)
        np.copyto(self.stock, start.stock, where=chosen)
        self._clocks = np.where(chosen, 0, self._clocks + self._t)
        self._states_before_block = np.where(chosen, start.states, self._last_states).astype(np.int64)
        self._states = np.where(chosen, start.states, self.states).astype(np.int64)[None]
        self._t = self._periods = 0
        self._next_periods = FIRST_BLOCK if mask is None or mask.all() else FIRST_BLOCK_OF_SOME
        self._replaying, self.replay_ended, self.started = start.history is not None, False, True
        self.expects = self._expects_replays if self._replaying else self._expects_draws
        if start.history is not None:
            self._demand, self._states = start.history
            self._periods = self._demand.shape[1]
        return self.observe()

    @property
    def _longest_block(self) -> int:
        """With many products their tables of demand leave the cache, so each serves many draws in a row."""
        draws = min(DRAWS_IN_A_ROW, MAX_DRAWS // self.model.products)
        return min(max(self.model.sampler.block_periods(self.envs), draws // self.envs), LONGEST_BLOCK)

    def _draw_block(self) -> None:
        if not self.started:
            raise InputError("step: call reset() first")
        if self._replaying:
            raise InputError("step: the replayed history has ended; call reset()")
        self._clocks += self._t
        self._states_before_block = self._last_states
        self._periods = min(self._next_periods, self._longest_block)
        self._next_periods = 4 * self._periods
        block = self.model.sampler.block(self._keys, self._clocks, self.states, self._periods)
        self._demand, self._states, _ = block
        self._t = 0

    def _refusal(self, actions: Floats) -> InputError:
        if actions.shape != (shape := (*self._batch, self.model.products)):
            return InputError(f"action: give shape {shape}, not {actions.shape}")
        return InputError("action: holds NaN or infinity; give finite numbers")

    def _as_quantities(self, actions: Any) -> Floats:
        numbers = np.asarray(actions)
        if numbers.shape not in (self._batch, (*self._batch, 1)):
            raise InputError(f"action: give whole numbers with shape {self._batch}, not {numbers.shape}")
        codec = self.discrete_codec("action")
        return codec.as_quantities(actions, self.stock.T, self._states[self._t]).reshape(*self._batch, -1)

    def step(self, actions: Any) -> tuple[Float32s, Floats, float]:
        """Return fresh observations, a fresh record, and the first env's cost."""
        observations, record = np.empty(self.observation_shape, FLOAT32), np.empty(self.record_shape)
        return observations, record, self.step_into(actions, observations, record)

    def step_into(self, actions: Any, observations: Float32s, record: Floats) -> float:
        """Fill the observations and the record, and return the first env's cost."""
        try:
            actions = np.ascontiguousarray(self._as_quantities(actions) if self.is_discrete else actions)
            if actions.dtype is not FLOAT32 and actions.dtype != float:
                actions = actions.astype(float, casting="same_kind")
        except InputError:
            raise
        except (TypeError, ValueError):
            shape = self._batch if self.is_discrete else (*self._batch, self.model.products)
            raise InputError(f"action: give an array of numbers with shape {shape}") from None
        if actions.ndim != self._rank:  # the kernel checks the rest, in less time
            raise self._refusal(actions)
        if (t := self._t) == self._periods:
            self._draw_block()
            t = 0
        step: Callable[..., float] = step_plant if self.is_plant else step_paper
        cost = step(self._tables, self._memory, actions, self._demand, self._states, t, observations, record)
        if cost < 0:
            raise self._refusal(actions)
        self._t = t + 1
        if self._replaying:
            self.replay_ended = self._t == self._periods
        if self.expects:
            levels = self._memory[self._kept_at.levels] if self.is_plant else self.stock + self._demand[:, t]
            record.reshape(-1, self.envs)[REWARD] = -self.model.expected_costs(levels, self._states[t])
        return cost
