"""The probabilities of a chain's edges, and the last step of every gradient.

A metric is first differentiated by the weight of each edge. `Transitions.backward` then applies the
chain rule, from those weights to the machine's transmit probabilities.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from macmem_env.exact.chain import MarkovChain
from macmem_env.exact.search import (
    COUNT,
    MACHINE_STATE,
    N_OUTCOMES,
    OTHER_WINS,
    TAGGED_WINS,
    sender_range,
)
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_MIN_WEIGHT = 1e-280  # an edge that is possible keeps a weight, however unlikely it is


class _PatternInputs(NamedTuple):
    """All that the probabilities of a chain's patterns depend on."""

    transmit: Array  # (machine states,)
    classes: Array
    first_class: Array
    first_pattern: Array


class Transitions:
    """A chain under given transmit probabilities. A "win" is a success of the tagged user.

    Attributes:
        weights: The probability of each edge, (edges,).
        outcome_probabilities: The probability of each outcome of a slot, (states, outcomes).
        win_probability: The probability of a win in the next slot, (states,).
    """

    def __init__(self, chain: MarkovChain, transmit: Array) -> None:
        self.chain = chain
        self._inputs = _PatternInputs(
            transmit, chain.classes, chain.first_class, chain.first_pattern
        )

        log_factorials = gammaln(np.arange(chain.classes[:, COUNT].max() + 1) + 1.0)
        binomial = np.empty_like(log_factorials)
        self.weights = np.empty(chain.first_pattern[-1])
        _fill_pattern_weights(self._inputs, log_factorials, binomial, self.weights)
        if chain.noisy:
            self.weights = np.maximum(self.weights[chain.patterns] * chain.factors, _MIN_WEIGHT)

        self.outcome_probabilities = np.zeros((chain.size, N_OUTCOMES))
        _sum_by_outcome(chain.first_edge, chain.outcomes, self.weights, self.outcome_probabilities)
        self.win_probability = self.outcome_probabilities[:, TAGGED_WINS].copy()

    @property
    def success_probability(self) -> Array:
        """The probability that any user succeeds in the next slot, (states,)."""
        return self.outcome_probabilities[:, OTHER_WINS] + self.win_probability

    def matrix(self, *, win_scale: float) -> sparse.csr_array:
        """A new transition matrix, in which the weight of each win is multiplied by `win_scale`."""
        weights = self.weights.copy()
        weights[self.chain.wins] *= win_scale
        return self.chain.matrix(weights)

    @cached_property
    def win_matrix(self) -> sparse.csr_array:
        """The transition matrix of the wins alone."""
        chain = self.chain
        weights = self.weights[chain.wins]
        first_win = np.searchsorted(chain.wins, chain.first_edge)
        shape = (chain.size, chain.size)
        return sparse.csr_array((weights, chain.win_targets, first_win), shape=shape)

    def on_edges(self, before: Array, after: Array) -> Array:
        """`before[source] * after[target]` for each edge.

        That is the derivative of `before @ P @ after` by each weight of the matrix P.
        """
        return before[self.chain.sources] * after[self.chain.targets]

    def on_wins(self, before: Array, after: Array | None = None) -> Array:
        """`before[source] * after[target]` for each win. By default, `after` is all ones."""
        if after is None:
            return before[self.chain.win_sources]
        return before[self.chain.win_sources] * after[self.chain.win_targets]

    def backward(self, by_edge: Array, by_win: Array | None = None) -> Array:
        """The gradient by the transmit probability of each machine state.

        Args:
            by_edge: The derivative by the weight of each edge, (edges,).
            by_win: Further terms of it for the edges that are wins, (wins,).
        """
        chain = self.chain
        by_log_weight = by_edge * self.weights
        if by_win is not None:
            by_log_weight[chain.wins] += by_win * self.weights[chain.wins]
        if chain.noisy:
            by_log_weight = np.bincount(
                chain.patterns, weights=by_log_weight, minlength=chain.first_pattern[-1]
            )

        gradient = np.zeros(len(self._inputs.transmit))
        _accumulate_gradient(self._inputs, by_log_weight, gradient)
        return gradient


@kernel
def _sum_by_outcome(first_edge: Array, outcomes: Array, weights: Array, sums: Array) -> None:
    for state in range(len(sums)):
        for edge in range(first_edge[state], first_edge[state + 1]):
            sums[state, outcomes[edge]] += weights[edge]


@kernel
def _fill_pattern_weights(
    inputs: _PatternInputs, log_factorials: Array, binomial: Array, weights: Array
) -> None:
    """The weights of a state's patterns are the Kronecker product of one binomial distribution for
    each class: k of its n users transmit. `binomial` is scratch space."""
    transmit, classes, first_class, first_pattern = inputs
    for state in range(len(first_pattern) - 1):
        product = weights[first_pattern[state] : first_pattern[state + 1]]
        product[0] = 1.0
        length = 1

        for c in range(first_class[state], first_class[state + 1]):
            p = transmit[classes[c, MACHINE_STATE]]
            n = classes[c, COUNT]
            if not 0 < p < 1:
                continue

            for k in range(n + 1):
                log_ways = log_factorials[n] - log_factorials[k] - log_factorials[n - k]
                binomial[k] = math.exp(log_ways + k * math.log(p) + (n - k) * math.log1p(-p))
            for i in range(length - 1, -1, -1):  # backwards, since it grows in place
                weight = product[i]
                for k in range(n + 1):
                    product[i * (n + 1) + k] = max(weight * binomial[k], _MIN_WEIGHT)
            length *= n + 1


@kernel
def _accumulate_gradient(inputs: _PatternInputs, by_log_weight: Array, gradient: Array) -> None:
    """If k of n users transmit, d log(weight) / dp is k / p - (n - k) / (1 - p).

    The classes of a state are summed out from the last to the first, overwriting `by_log_weight`.
    """
    transmit, classes, first_class, first_pattern = inputs
    for state in range(len(first_pattern) - 1):
        terms = by_log_weight[first_pattern[state] : first_pattern[state + 1]]
        length = len(terms)

        for c in range(first_class[state + 1] - 1, first_class[state] - 1, -1):
            p = transmit[classes[c, MACHINE_STATE]]
            n = classes[c, COUNT]
            fewest, most = sender_range(p, n)
            if fewest == most:
                continue

            length //= n + 1
            by_senders = 0.0
            by_listeners = 0.0
            for i in range(length):
                total = 0.0
                for k in range(n + 1):
                    term = terms[i * (n + 1) + k]
                    total += term
                    by_senders += k * term
                    by_listeners += (n - k) * term
                terms[i] = total
            gradient[classes[c, MACHINE_STATE]] += by_senders / p - by_listeners / (1 - p)
