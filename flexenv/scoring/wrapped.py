"""Playing a model through the user's own wrappers, on the demand that every other policy meets.

Each chain gets a real env under its own copy of the wrappers. The env replays that chain's demand, and what
it produces is the chain's plan, so a wrapper may keep state and read rewards and `info` as in training.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np

from flexenv.env import FlexCapEnv
from flexenv.scoring.actor import Actor
from flexenv.scoring.layers import (
    Normaliser,
    freeze,
    gives_masks,
    is_a,
    is_harmless,
    is_normaliser,
    layers_of,
)
from flexenv.scoring.probes import Batch
from flexenv.scoring.training import GIVE_STATISTICS, Trained
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

Wrap = Callable[[gymnasium.Env[Any, Any]], Any]
EPISODE = 1000  # periods, as under gym.make


class ChainEnv(FlexCapEnv):
    """One chain. A reset starts a new episode for the wrappers, and the stock carries on."""

    _replays_own_demand = True  # so the wrappers see the reward of training

    def __init__(self, *settings: Any) -> None:
        super().__init__(*settings)
        self.made: list[Floats] = []
        self.resume(None)

    def resume(self, options: dict[str, Any] | None) -> None:
        self._observation, self._info = super().reset(options=options)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        gymnasium.Env.reset(self, seed=seed)
        return self._observation.copy(), dict(self._info)

    def step(self, action: Any) -> Any:
        if self.made:
            raise InputError("wrap: a wrapper stepped the env twice in one step; let each step be one period")
        self._observation, reward, _, _, info = super().step(action)
        self.made.append(info["production"].copy())
        return self._observation.copy(), reward, False, False, info


class Stack:
    """One chain's env under the user's wrappers.

    Outer layers that only watch or normalise are left out, and `outer` normalises a whole batch at once.
    """

    def __init__(self, wrap: Wrap, trained: Trained, *settings: Any) -> None:
        self.chain = ChainEnv(*settings)
        self.top = wrap(gymnasium.wrappers.TimeLimit(self.chain, EPISODE))
        self.layers = layers_of(self.top)
        if self.layers[-1] is not self.chain or getattr(self.top, "num_envs", 1) != 1:
            raise InputError(
                "wrap: return the one env that it is given, under your wrappers; for SB3's vector wrappers, "
                "start from DummyVecEnv([lambda: env])"
            )
        added = self._give_statistics(trained)
        *wrappers, _ = self.layers
        self.is_plain = all(is_harmless(layer) or is_normaliser(layer) for layer in wrappers)
        outer = []
        for layer in wrappers:
            if not (
                self.is_plain or (is_a(layer, "VecEnv") and (is_harmless(layer) or is_normaliser(layer)))
            ):
                break
            outer.append(layer)
        self.outer = [Normaliser.of(layer) for layer in reversed(outer) if is_normaliser(layer)] + added
        self._env = self.layers[len(outer)]
        self._is_vector = is_a(self._env, "VecEnv")
        self.normalisers = [Normaliser.of(layer) for layer in self.layers if is_normaliser(layer)] + added
        self.masker = next(filter(gives_masks, self.layers), None)  # the outermost, as in training

    def _give_statistics(self, trained: Trained) -> list[Normaliser]:
        """Fill blank normalisers from the model's own, and return those of its own that go on top."""
        layers = [layer for layer in reversed(self.layers) if is_normaliser(layer)]
        if len(layers) < trained.buried:
            raise InputError(
                f"wrap: the model's env also has {trained.normalisers[len(layers)].name}; add it"
            )
        for position, layer in enumerate(layers):
            freeze(layer)
            if (given := Normaliser.of(layer)).is_blank:
                own = trained.normalisers[position : position + 1]
                if [each.name for each in own] != [given.name]:
                    raise InputError(
                        f"wrap: its {given.name} has no statistics; set its obs_rms to those of training, or "
                        + GIVE_STATISTICS
                    )
                layer.obs_rms = deepcopy(own[0].statistics)
        return trained.normalisers[len(layers) :]

    def masks(self) -> Any:
        assert self.masker is not None
        masks = np.asarray(self.masker.action_masks())
        return masks.reshape(-1) if is_a(self.masker, "VecEnv") else masks

    def start(self, seed: int) -> Any:
        if not self._is_vector:
            return self._env.reset(seed=seed)[0]
        self._env.seed(seed)
        return _row(self._env.reset())

    def step(self, action: Any) -> tuple[Any, bool, Floats]:
        """Return the next observation, whether it starts an episode, and what was produced."""
        if self._is_vector:
            observations, _, (ended,), _ = self._env.step(action[None])
            observation = _row(observations)
        else:
            observation, _, terminated, truncated, _ = self._env.step(action)
            if ended := terminated or truncated:
                observation, _ = self._env.reset()
        if not self.chain.made:
            raise InputError("wrap: a wrapper did not step the env; let each step be one period")
        return observation, ended, self.chain.made.pop()


def _row(batch: Any) -> Any:
    return {key: values[0] for key, values in batch.items()} if isinstance(batch, dict) else batch[0]


def _batch(rows: Any) -> Any:
    if isinstance(rows[0], dict):
        return {key: _batch([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


class WrappedChains:
    """Decides for a batch of chains, each in its own stack."""

    def __init__(self, make_stack: Callable[[], Stack], actor: Actor) -> None:
        self._make_stack, self._actor = make_stack, actor
        self.reset()

    def reset(self) -> None:
        self._actor.reset()
        self._stacks: list[Stack] = []
        self._coming: tuple[Floats, Ints] | None = None
        self._periods_left = 0

    def expect(self, demand: Floats, states: Ints) -> None:
        self._coming = demand, states

    def _hand_over(self, batch: Batch) -> None:
        # A single plan needs no demand.
        demand, states = self._coming or (
            np.zeros((1, *batch["inventory"].shape)),
            batch["demand_state"][None],
        )
        self._coming, self._periods_left = None, len(demand)
        # One more period, which is never played, gives the last observation its true demand state.
        demand, states = np.concatenate([demand, demand[-1:]]), np.concatenate([states, states[-1:]])
        for chain, stack in enumerate(self._stacks):
            state = {name: values[chain] for name, values in batch.items()}
            stack.chain.resume(
                {**state, "demand": demand[:, chain], "demand_states": states[: len(demand), chain]}
            )

    def __call__(self, batch: Batch) -> Floats:
        if not self._stacks:
            self._stacks = [self._make_stack() for _ in batch["inventory"]]
            self._hand_over(batch)
            self._observations = [stack.start(np.random.randint(2**31)) for stack in self._stacks]
            self._starts = np.ones(len(self._stacks), bool)
        elif not self._periods_left:
            if self._coming is None:
                raise InputError(
                    "policy: a model under wrappers needs the demand between two plans; score it with "
                    "evaluate, play it in your own env, or call reset() before each single plan"
                )
            self._hand_over(batch)
        self._periods_left -= 1
        is_masked = self._actor.takes_masks and self._stacks[0].masker is not None
        masks = np.array([stack.masks() for stack in self._stacks]) if is_masked else None
        actions = self._actor(_batch(self._observations), self._starts, masks)
        observations, starts, plans = zip(*map(Stack.step, self._stacks, actions), strict=True)
        self._observations, self._starts = list(observations), np.array(starts)
        return np.array(plans)
