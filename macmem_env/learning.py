"""For learners of neural networks: the network, its compiled layers, and its simulator."""

from macmem_env.policies.neural.file import as_bytes, save_network
from macmem_env.policies.neural.forward import (
    BLOCK,
    Head,
    Inputs,
    Layer,
    add_product,
    apply_head,
    apply_layer,
    relu,
    step_lstm,
    tanh,
)
from macmem_env.policies.neural.model import MAX_UNITS, NeuralNetwork, is_network, shapes_of
from macmem_env.policies.neural.reading import Reading
from macmem_env.runtime.jit import Direct, inline, prefetch
from macmem_env.runtime.lanes import LANES, Lanes, entry, if_above, load, store
from macmem_env.runtime.records import aligned
from macmem_env.runtime.threads import each
from macmem_env.simulation.neural import NeuralSimulator, Trace

__all__ = [
    "BLOCK", "LANES", "MAX_UNITS", "Direct", "Head", "Inputs", "Lanes", "Layer", "NeuralNetwork",
    "NeuralSimulator", "Reading", "Trace", "add_product", "aligned", "apply_head", "apply_layer",
    "as_bytes", "each", "entry", "if_above", "inline", "is_network", "load", "prefetch", "relu",
    "save_network", "shapes_of", "step_lstm", "store", "tanh",
]  # fmt: skip
