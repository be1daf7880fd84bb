"""Making a policy of a model with `predict`, under what it was trained with."""

from functools import partial

import numpy as np

from flexenv.problem.model import Model
from flexenv.scoring.actor import Actor
from flexenv.scoring.layers import is_a
from flexenv.scoring.player import Player
from flexenv.scoring.probes import Batch, state_in
from flexenv.scoring.training import GIVE_WRAP, Trained, check_spaces, check_statistics
from flexenv.scoring.user_code import warn
from flexenv.scoring.wrapped import Stack, Wrap, WrappedChains
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

DEFAULT_ACTION_MODE = "order_up_to"


def _check_unwrapped(trained: Trained, codec: Codec, name: str) -> list[str]:
    if trained.changing:
        raise InputError(
            f"policy: this model was trained under {', '.join(trained.changing)}, which changes what it sees "
            f"or does; {GIVE_WRAP}"
        )
    remedy = f"if it was trained on {name} under wrappers, {GIVE_WRAP}"
    bounds = not (trained.has_env or trained.normalisers)  # which account for any other bounds
    check_spaces(trained, codec.observation_space(), codec.action_space(), remedy, bounds=bounds)
    doubt = (
        f"this model is scored without {', '.join(trained.unchecked)}, which could not be tried; if that "
        f"changes observations or actions, {GIVE_WRAP}"
    )
    return [doubt] if trained.unchecked else []


def model_player(trained: Trained, model: Model, action_mode: str | None, wrap: Wrap | None) -> Player:
    if action_mode and trained.action_mode and action_mode != trained.action_mode:
        raise InputError(
            f"action_mode: this model's env has {trained.action_mode!r}, not {action_mode!r}; leave it out"
        )
    instance, known_mode = model.instance, action_mode or trained.action_mode or DEFAULT_ACTION_MODE
    codec = Codec(model, known_mode)
    if wrap is None:
        doubts = _check_unwrapped(trained, codec, instance.name) + check_statistics(trained, codec)
        normalisers, shape, stack = trained.normalisers, codec.action_space().shape, None
    else:
        make_stack = partial(Stack, wrap, trained, instance, known_mode, trained.reward_mode)
        stack = make_stack()
        spaces = stack.top.observation_space, stack.top.action_space
        remedy = "let `wrap` add the wrappers of training, in the same order"
        check_spaces(trained, *spaces, remedy, bounds=not (stack.is_plain and trained.has_env))
        normalisers, shape = stack.outer, stack.top.action_space.shape
        has_statistics = any(is_a(layer, "VecNormalize") for layer in stack.layers)
        doubts = [] if has_statistics else check_statistics(trained, codec if stack.is_plain else None)
    if not (action_mode or trained.action_mode):
        doubts.append(
            f"this model carries no env, so it is taken to have been trained in action_mode={known_mode!r}"
            + ("" if wrap or normalisers else ", on plain observations")
            + "; confirm or change that with flexenv.as_policy(model, instance, action_mode=..., wrap=...)"
        )
    if trained.instance and trained.instance.fingerprint != instance.fingerprint:
        doubts.append(f"this model was trained on {trained.instance.name}, and plays another instance here")
    for doubt in doubts:
        warn(doubt)

    actor = Actor(trained, normalisers, shape)
    if stack is None or stack.is_plain:

        def decide(batch: Batch) -> Floats:
            stock, states = state_in(batch, model)
            rows = stock.T
            actions = actor(codec.observations(rows, states), np.zeros(len(rows), bool))
            return codec.plans(actions, rows, states)

        return Player(decide, model, actor.reset)
    chains = WrappedChains(make_stack, actor)
    return Player(chains, model, chains.reset, chains.expect)
