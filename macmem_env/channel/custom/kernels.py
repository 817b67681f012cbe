"""Loops around users' code for which NumPy is slow, since a network has only a few users.

Indices are unsigned, which spares numba's test for a negative one.
"""

import numpy as np

from macmem_env.channel.bit_sets import EMPTY, WORD_BITS, bit_if
from macmem_env.channel.state import DECODED, NOBODY
from macmem_env.runtime.jit import count_bits, kernel
from macmem_env.symbols import Array


@kernel
def mark_users(users: Array, mask: Array) -> None:
    """Set a (B, N) mask for the user of each channel in `users`, (B, K), unless it is NOBODY."""
    for b in range(np.uint64(len(users))):
        for c in range(np.uint64(users.shape[1])):
            user = users[b, c]
            mask[b, np.uint32(max(user, 0))] |= user != NOBODY  # without a branch


@kernel
def set_decoded(delivered: Array, tunings: Array, decoded: Array) -> bool:
    """The reverse of `mark_users`. Returns whether each channel had at most one user."""
    at_most_one = True
    for b in range(np.uint64(len(decoded))):
        for c in range(np.uint64(decoded.shape[1])):
            n_delivered = 0
            index_sum = 0
            for u in range(np.uint64(delivered.shape[1])):
                is_here = delivered[b, u] & (tunings[b, u] == c)
                n_delivered += is_here
                index_sum += is_here * np.int64(u)
            decoded[b, c] = index_sum if n_delivered else NOBODY
            at_most_one &= n_delivered <= 1
    return at_most_one


@kernel
def set_decoded_sets(delivered: Array, tunings: Array, user_sets: Array, most_packets: int) -> bool:
    """`set_decoded` for channels that can carry up to `most_packets`."""
    n_networks, n_channels, _, n_words = user_sets.shape
    are_few = True
    for b in range(np.uint64(n_networks)):
        for c in range(np.uint64(n_channels)):
            user_sets[b, c, DECODED] = EMPTY
        for u in range(np.uint64(delivered.shape[1])):
            user_sets[b, tunings[b, u], DECODED, u // WORD_BITS] |= bit_if(
                delivered[b, u], u % WORD_BITS
            )

        for c in range(np.uint64(n_channels)):
            n_delivered = 0
            for w in range(np.uint64(n_words)):
                n_delivered += count_bits(user_sets[b, c, DECODED, w])
            are_few &= n_delivered <= most_packets
    return are_few


@kernel
def has_silent_user(mask: Array, actions: Array) -> bool:
    """Whether a flat mask has a user whose action is to wait."""
    has_one = False
    for i in range(np.uint64(len(mask))):
        has_one |= mask[i] & (actions[i] == 0)
    return has_one


@kernel
def add_counts(values: Array, totals: Array, column: int) -> float:
    """Add up each network's `values`, (B, any), into a column of `totals`. Returns their sum."""
    overall = 0.0
    for b in range(np.uint64(len(values))):
        count = 0
        for i in range(np.uint64(values.shape[1])):
            count += values[b, i]
        totals[b, np.uint64(column)] += count
        overall += count
    return overall


@kernel
def extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest of some flat values, in one pass. A NaN makes both NaN."""
    least = values[0]
    greatest = values[0]
    for i in range(np.uint64(len(values))):
        least = np.minimum(least, values[i])
        greatest = np.maximum(greatest, values[i])
    return least, greatest


def copy_rows(source: Array, target: Array) -> None:
    """Copy each row of `source` into the start of the longer row of `target`.

    A row goes as one record, which takes a fraction of the time of its separate values.
    """
    width = source.shape[1]
    row = np.dtype([("values", target.dtype, (width,))])
    source = np.ascontiguousarray(source, target.dtype)
    _copy_records(source.view(row)[:, 0], target[:, :width].view(row)[:, 0])


@kernel
def _copy_records(source: Array, target: Array) -> None:
    for i in range(np.uint64(len(source))):
        target[i] = source[i]
