"""Making a policy of a model with `predict`, under what it was trained with."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.scoring.actor import Actor
from flexenv.scoring.family_models import OWN_PREDICT, family_player
from flexenv.scoring.layers import is_a
from flexenv.scoring.player import Player
from flexenv.scoring.probes import Batch, state_in
from flexenv.scoring.training import (
    GIVE_WRAP,
    MAY_BE_NORMALISED,
    Trained,
    check_normalisers,
    check_spaces,
    check_statistics,
)
from flexenv.scoring.user_code import warn
from flexenv.scoring.wrapped import Stack, Wrap, WrappedChains
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, UnsupportedError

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


def _action_mode(trained: Trained, given: str | None, wrap: Wrap | None) -> str | None:
    """As far as it is known."""
    if given and trained.action_mode and given != trained.action_mode:
        raise InputError(
            f"action_mode: this model's env has {trained.action_mode!r}, not {given!r}; leave it out"
        )
    is_discrete = wrap is None and isinstance(trained.action_space, Discrete)
    return given or trained.action_mode or ("discrete" if is_discrete else None)


def _check_masks(trained: Trained, has_masks: bool) -> None:
    """A maskable model has never learnt what its masked actions do."""
    if trained.takes_masks and not has_masks and not isinstance(trained.action_space, Box | None):
        raise InputError(
            "policy: this model acts under action masks, and nothing here has action_masks(); let `wrap` add "
            "the wrapper that gave them in training"
        )


def _plain_player(actor: Actor, codec: Any, model: Model) -> Player:
    is_masked = actor.takes_masks and hasattr(codec, "masks")

    def decide(batch: Batch) -> Floats:
        stock, states = state_in(batch, model)
        rows = stock.T
        masks = codec.masks(rows, states) if is_masked else None
        actions = actor(codec.observations(rows, states), np.zeros(len(rows), bool), masks)
        plans: Floats = codec.plans(actions, rows, states)
        return plans

    return Player(decide, model, actor.reset)


def model_player(
    trained: Trained, model: Problem, action_mode: str | None, wrap: Wrap | None, is_assumed: bool = False
) -> Player:
    """The model sees this problem's scales. `is_assumed`: the user has said that this is meant."""
    if trained.on_family:
        if wrap is not None:
            raise InputError(
                f"wrap: a model of FlexCapFamily-v0 is not played through wrappers; {OWN_PREDICT}"
            )
        if action_mode is not None:
            raise InputError("action_mode: FlexCapFamily-v0 has one kind of action; leave it out")
        return family_player(trained, model)
    if not isinstance(model, Model):
        raise UnsupportedError(
            f"policy: this model's observations are scaled by a law of demand, which the replay {model.name} "
            "lacks; train it on FlexCapFamily-v0"
        )
    instance, known_mode = model.instance, _action_mode(trained, action_mode, wrap)
    mode = known_mode or DEFAULT_ACTION_MODE
    codec = Codec(model, mode)
    if wrap is None:
        doubts = _check_unwrapped(trained, codec, instance.name) + check_statistics(trained, codec)
        doubts += check_normalisers(trained, trained.normalisers)
        normalisers, shape, stack = trained.normalisers, codec.action_space().shape, None
        is_normalised = bool(normalisers)
    else:
        make_stack = partial(Stack, wrap, trained, instance, mode, trained.reward_mode)
        stack = make_stack()
        spaces = stack.top.observation_space, stack.top.action_space
        remedy = "let `wrap` add the wrappers of training, in the same order"
        check_spaces(trained, *spaces, remedy, bounds=not (stack.is_plain and trained.has_env))
        _check_masks(trained, stack.masker is not None)
        normalisers, shape = stack.outer, stack.top.action_space.shape
        is_normalised = any(is_a(layer, "VecNormalize") for layer in stack.layers)
        doubts = [] if is_normalised else check_statistics(trained, codec if stack.is_plain else None)
        doubts += check_normalisers(trained, stack.normalisers)
    if trained.hides_vec_normalize and not (is_normalised or action_mode):
        doubts.append(MAY_BE_NORMALISED)
    if not known_mode:
        doubts.append(
            f"this model carries no env, so it is taken to have been trained in action_mode={mode!r}"
            + ("" if wrap or normalisers else ", on plain observations")
            + "; confirm or change that with flexenv.as_policy(model, instance, action_mode=..., wrap=...)"
        )
    if trained.instance and trained.instance.fingerprint != instance.fingerprint and not is_assumed:
        doubts.append(
            f"this model was trained on {trained.instance.name}, and plays another instance here, whose own "
            "demand and costs scale its observations and actions. Say which is meant: evaluate(model, "
            "instance, assumed=instance) for that, or assumed=the instance of its training to tell it nothing"
        )
    for doubt in doubts:
        warn(doubt)

    actor = Actor(trained, normalisers, shape)
    if stack is None or stack.is_plain:
        return _plain_player(actor, codec, model)
    chains = WrappedChains(make_stack, actor)
    return Player(chains, model, chains.reset, chains.expect)
