"""Compiled layers inside torch's graphs.

On batches this small torch spends its time dispatching operations, so a layer without weights is one compiled
loop forwards and one backwards. Tensors have the case as their last axis, along which loops vectorise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
PullBack = Callable[[Array], tuple[Array, ...]]  # from the output's gradient to each input's
Layer = Callable[..., tuple[Array, PullBack]]


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layer: Layer, states: Tensor, *inputs: Tensor) -> Tensor:
        output, context.pull_back = layer(as_array(states), *map(as_array, inputs))
        return torch.from_numpy(output).to(inputs[0])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parts = context.pull_back(as_array(gradient))
        return None, None, *(torch.from_numpy(part).to(gradient) for part in parts)


def call_compiled(layer: Layer, states: Tensor, *inputs: Tensor) -> Tensor:
    """`layer(states, *inputs)` on arrays, as a tensor that is differentiable in the inputs."""
    apply: Callable[..., Tensor] = _Compiled.apply
    return apply(layer, states, *inputs)
