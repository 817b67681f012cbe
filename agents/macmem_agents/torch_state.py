"""Working with torch whatever the user has set, and leaving its state as it was."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from threadpoolctl import threadpool_limits


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Use 32-bit floats on the CPU, with gradients. Torch's generator is restored afterwards."""
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        stack.enter_context(torch.random.fork_rng(devices=[]))
        stack.enter_context(torch.inference_mode(mode=False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        if torch.get_default_device().type != "cpu":  # this context slows every call of torch
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def training_state() -> Iterator[None]:
    """Use `torch_defaults` on one thread, and restore the generators of Python and NumPy too.

    One thread is quicker for so small a policy, and gives the same results on every machine.
    """
    with ExitStack() as stack:
        stack.enter_context(torch_defaults())
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def seed_generators(seed: int) -> None:
    """Seed the global generators from which SB3 draws. Its own way would seed every GPU too."""
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)
