"""Making a policy, for any instance or replay, of a model that was trained on `FlexCapFamily-v0`."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from flexenv.family.codec import FamilyCodec, observed_rows, planned
from flexenv.family.observation import PRODUCT_FEATURES
from flexenv.family.spaces import as_dict, observation_size, observation_space, products_in
from flexenv.problem.problem import Problem
from flexenv.scoring.actor import Actor
from flexenv.scoring.player import Player
from flexenv.scoring.probes import Batch, state_in
from flexenv.scoring.training import (
    LOST_STATISTICS,
    MAY_BE_NORMALISED,
    MAY_LACK_STATISTICS,
    Trained,
    check_normalisers,
    trained_under,
)
from flexenv.scoring.user_code import warn
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, TooLargeError

FLAGS = ("is_set_up", "loses_sales", "carryover")
OWN_PREDICT = (
    "give an object whose predict() does the same, with the env's own observation_space as an attribute"
)


def is_family_model(model: Any) -> bool:
    """Whether this is a model with `predict` that reads the observations of `FlexCapFamily-v0`."""
    return hasattr(model, "predict") and not isinstance(model, type) and trained_under(model).on_family


def _room(trained: Trained) -> int:
    """The model's `max_products`, if its spaces are the env's, flattened or with keys left out."""
    theirs, shape = trained.observation_space, getattr(trained.action_space, "shape", None)
    room = products_in(theirs) or math.prod(shape or (1,))
    ours = observation_space(room)
    if isinstance(theirs, spaces.Dict):
        fits = all(key in ours.spaces and part.shape == ours[key].shape for key, part in theirs.items())
    else:
        fits = getattr(theirs, "shape", None) == (observation_size(room),)
    if not fits or shape not in (None, (room,)):
        raise InputError(
            f"policy: wrappers changed this model's spaces from those of FlexCapFamily-v0; {OWN_PREDICT}"
        )
    return room


def _could_be_raw(seen: Any) -> bool:
    parts = seen if isinstance(seen, dict) else as_dict(np.asarray(seen))
    is_signed = any((parts[key] < 0).any() for key in parts.keys() - {"products"})
    flags = [parts["mask"]] if "mask" in parts else []
    flags += [parts["products"][..., PRODUCT_FEATURES.index(name)] for name in FLAGS if "products" in parts]
    return not is_signed and all(np.isin(each, (0, 1)).all() for each in flags)


def _doubts(trained: Trained) -> list[str]:
    if trained.changing:
        raise InputError(
            f"policy: this model was trained under {', '.join(trained.changing)}, which changes what it sees "
            f"or does; {OWN_PREDICT}"
        )
    doubts = check_normalisers(trained, trained.normalisers)
    if trained.unchecked:
        doubts.append(
            f"this model is scored without {', '.join(trained.unchecked)}; if that changes observations or "
            f"actions, {OWN_PREDICT}"
        )
    if not trained.normalisers:
        if trained.seen is not None and not _could_be_raw(trained.seen):
            raise InputError(LOST_STATISTICS)
        if trained.seen is None and (trained.had_vec_normalize or trained.hides_vec_normalize):
            doubts.append(MAY_LACK_STATISTICS if trained.had_vec_normalize else MAY_BE_NORMALISED)
    return doubts


def family_player(trained: Trained, problem: Problem) -> Player:
    """The model sees this problem as the env would show it, through any normalisers of its training."""
    room = _room(trained)
    if problem.products > room:
        raise TooLargeError(
            f"policy: {problem.name} has {problem.products} products, and this model has room for {room}; "
            f"train it with max_products={problem.products} or more"
        )
    for doubt in _doubts(trained):
        warn(doubt)
    codec, actor = FamilyCodec(problem, room), Actor(trained, trained.normalisers, (room,))
    keys = list(trained.observation_space) if isinstance(trained.observation_space, spaces.Dict) else None

    def decide(batch: Batch) -> Floats:
        stock, states = state_in(batch, problem)
        rows = observed_rows(codec, stock, states)
        parts = as_dict(rows)
        actions = actor({key: parts[key] for key in keys} if keys else rows, np.zeros(len(rows), bool))
        return planned(codec, actions, stock, states).T

    return Player(decide, problem, actor.reset)
