"""Adam in the eigenbasis of each weight matrix's gradients: the method known as SOAP.

A product's features are strongly correlated, and plain Adam crawls along the narrow valleys that result.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.99
REFRESH = 10  # steps between changes of basis


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weights in (each for each in group["params"] if each.grad is not None):
                direction = _direction(self.state[weights], weights.grad.view(len(weights), -1))
                weights.sub_(direction.view_as(weights), alpha=group["lr"])


OPTIMIZERS: dict[str, Any] = {"soap": Soap, "adam": partial(torch.optim.Adam, betas=(0.9, 0.99), fused=True)}


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        state.update(step=torch.zeros(()), mean=torch.zeros_like(gradient), power=torch.zeros_like(gradient))
        for side, size in zip(("rows", "columns"), gradient.shape, strict=True):
            state[side] = torch.eye(size).to(gradient)
            state[f"{side}_moment"] = torch.zeros_like(state[side])
    step = int(state["step"].add_(1))
    state["mean"].lerp_(gradient, max(1 - MOMENTUM, 1 / step))
    state["rows_moment"].addmm_(gradient, gradient.T, beta=MEMORY)
    state["columns_moment"].addmm_(gradient.T, gradient, beta=MEMORY)
    if step % REFRESH == 0:
        for axis, side in enumerate(("rows", "columns")):
            # One step of power iteration keeps each axis near the last, so its second moment still applies.
            image = state[f"{side}_moment"] @ state[side]
            order = (state[side] * image).sum(0).argsort(descending=True, stable=True)
            state[side] = torch.linalg.qr(image[:, order]).Q.contiguous()
            state["power"] = state["power"].index_select(axis, order)
    rows, columns = state["rows"], state["columns"]
    state["power"].lerp_((rows.T @ gradient @ columns).square(), max(1 - MEMORY, 1 / step))
    floor = 1e-6 * state["power"].max().sqrt() + 1e-20
    return (
        rows @ ((rows.T @ state["mean"] @ columns) / (state["power"].sqrt() + floor)).clamp(-2, 2) @ columns.T
    )
