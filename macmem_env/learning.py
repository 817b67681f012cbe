"""For learners: the neural network, its gradients and its simulator, and records of a teacher."""

from macmem_env.policies.neural.file import as_bytes, save_network
from macmem_env.policies.neural.model import NeuralNetwork, Units, is_network
from macmem_env.policies.neural.reading import Reading
from macmem_env.policies.neural.trainable import Trainable
from macmem_env.runtime.threads import each
from macmem_env.simulation.neural import NeuralSimulator, Trace
from macmem_env.simulation.traces import Recorder

__all__ = [
    "NeuralNetwork", "NeuralSimulator", "Reading", "Recorder", "Trace", "Trainable", "Units",
    "as_bytes", "each", "is_network", "save_network",
]  # fmt: skip
