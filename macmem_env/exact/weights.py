"""The probabilities of a chain's edges, and their derivatives."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from macmem_env.exact.chain import Chain
from macmem_env.exact.search import COUNT, MEMBER, N_OUTCOMES, OWN_WIN, sender_range
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_TINY = 1e-280  # an edge that is possible keeps a weight, however unlikely it is


class _Shape(NamedTuple):
    transmit: Array
    classes: Array
    first_class: Array
    first_pattern: Array


class Moves:
    """A chain under given transmit probabilities, with the tagged user's successes apart."""

    def __init__(self, chain: Chain, transmit: Array) -> None:
        self.chain = chain
        self._shape = _Shape(transmit, chain.classes, chain.first_class, chain.first_pattern)
        self.weights = np.empty(chain.first_pattern[-1])
        log_factorials = gammaln(np.arange(chain.classes[:, COUNT].max() + 1) + 1.0)
        _fill(self._shape, log_factorials, np.empty_like(log_factorials), self.weights)
        if chain.noisy:
            self.weights = np.maximum(self.weights[chain.patterns] * chain.factors, _TINY)
        self.outcomes = np.zeros((chain.size, N_OUTCOMES))  # their chances, from each state
        _add_by_outcome(chain.first_edge, chain.outcomes, self.weights, self.outcomes)
        self.win = self.outcomes[:, OWN_WIN].copy()

    def matrix(self, win_share: float) -> sparse.csr_array:
        """The transition matrix, with only `win_share` of each success kept."""
        weights = self.weights.copy()
        weights[self.chain.wins] *= win_share
        return self.chain.matrix(weights)

    @cached_property
    def win_matrix(self) -> sparse.csr_array:
        """The successes alone."""
        chain = self.chain
        firsts = np.searchsorted(chain.wins, chain.first_edge)
        weights = self.weights[chain.wins]
        return sparse.csr_array((weights, chain.after_win, firsts), (chain.size,) * 2)

    def on_edges(self, before: Array, after: Array) -> Array:
        """`before[source] * after[target]` for each edge."""
        return before[self.chain.sources] * after[self.chain.targets]

    def on_wins(self, before: Array, after: Array | None = None) -> Array:
        """The same for each of the tagged user's successes."""
        return before[self.chain.before_win] * (1 if after is None else after[self.chain.after_win])

    def pull_back(self, by_edge: Array, by_win: Array | None = None) -> Array:
        """Turn derivatives by edge weights, and further ones by the weights of successes, into
        derivatives by the machine's transmit probabilities."""
        chain = self.chain
        gradient = np.zeros(len(self._shape.transmit))
        scaled = by_edge * self.weights
        if by_win is not None:
            scaled[chain.wins] += by_win * self.weights[chain.wins]
        if chain.noisy:
            scaled = np.bincount(chain.patterns, scaled, chain.first_pattern[-1])
        _accumulate(self._shape, scaled, gradient)
        return gradient


@kernel
def _add_by_outcome(first_edge: Array, outcomes: Array, weights: Array, sums: Array) -> None:
    for state in range(len(sums)):
        for edge in range(first_edge[state], first_edge[state + 1]):
            sums[state, outcomes[edge]] += weights[edge]


@kernel
def _fill(shape: _Shape, log_factorials: Array, binomial: Array, weights: Array) -> None:
    """A state's weights are the Kronecker product of one binomial law for each class."""
    transmit, classes, first_class, first_pattern = shape
    for state in range(len(first_pattern) - 1):
        own = weights[first_pattern[state] : first_pattern[state + 1]]
        own[0] = 1.0
        filled = 1
        for c in range(first_class[state], first_class[state + 1]):
            p = transmit[classes[c, MEMBER]]
            n = classes[c, COUNT]
            if 0 < p < 1:
                for k in range(n + 1):
                    ways = log_factorials[n] - log_factorials[k] - log_factorials[n - k]
                    binomial[k] = math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))
                for i in range(filled - 1, -1, -1):
                    so_far = own[i]
                    for k in range(n + 1):
                        own[i * (n + 1) + k] = max(so_far * binomial[k], _TINY)
                filled *= n + 1


@kernel
def _accumulate(shape: _Shape, scaled: Array, gradient: Array) -> None:
    """If k of n users transmit, d log(weight) / dp is k / p - (n - k) / (1 - p)."""
    transmit, classes, first_class, first_pattern = shape
    for state in range(len(first_pattern) - 1):
        own = scaled[first_pattern[state] : first_pattern[state + 1]]
        filled = len(own)
        for c in range(first_class[state + 1] - 1, first_class[state] - 1, -1):
            p = transmit[classes[c, MEMBER]]
            n = classes[c, COUNT]
            fewest, most = sender_range(p, n)
            if fewest < most:
                filled //= n + 1
                sent = waited = 0.0
                for i in range(filled):  # sum this class out, in place
                    total = 0.0
                    for k in range(n + 1):
                        value = own[i * (n + 1) + k]
                        total += value
                        sent += k * value
                        waited += (n - k) * value
                    own[i] = total
                gradient[classes[c, MEMBER]] += sent / p - waited / (1 - p)
