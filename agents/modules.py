"""What running any of our networks needs: its weights, and one thread."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from flexenv.support.errors import InputError


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small gain nothing from threads, whose number would also change the rounding."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def load_weights(module: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    shapes = [{name: each.shape for name, each in group.items()} for group in (module.state_dict(), tensors)]
    if shapes[0] != shapes[1]:
        raise InputError(
            "agent: its weights do not fit the network that its settings describe; train it again"
        )
    module.load_state_dict(tensors)
