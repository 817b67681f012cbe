"""Sets of users as bits, for kernels.

A *word* is an unsigned 64-bit integer that stands for a set: bit `i` of word `w` is user
`w * WORD_BITS + i`. So `a | b` is the union of two sets, `a & b` their intersection, and `a & ~b`
their difference. A loop over a set costs nothing for the users who are not in it:

    while pending:
        bit = lowest_bit(pending)
        pending = without_lowest(pending)

All constants here are unsigned, since numba turns a mix of signed and unsigned integers to floats.
"""

import numpy as np

from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array

WORD_BITS = np.uint64(64)
BYTE_BITS = np.uint64(8)
EMPTY = np.uint64(0)
FULL = ~EMPTY
ONE = np.uint64(1)


def as_words(mask: Array) -> Array:
    """The sets, (..., words), of a mask whose last axis is the users."""
    padding = [(0, 0)] * (mask.ndim - 1) + [(0, -mask.shape[-1] % int(WORD_BITS))]
    bits = np.ascontiguousarray(np.pad(mask, padding))
    return np.packbits(bits, axis=-1, bitorder="little").view("<u8")


def as_mask(words: Array, n_users: int) -> Array:
    """The reverse of `as_words`."""
    in_bytes = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(in_bytes, axis=-1, count=n_users, bitorder="little").view(np.bool_)


@inline
def without_lowest(members: Index) -> np.uint64:
    return members & (members - ONE)


@inline
def has_several(members: Index) -> bool:
    return without_lowest(members) != EMPTY


@inline
def contains(users: Array, user: Index) -> bool:
    """Whether a set, as an array of its words, has this user."""
    index = np.uint64(user)
    return (users[index // WORD_BITS] >> (index % WORD_BITS)) & ONE != EMPTY


@inline
def bit_if(condition: Index, bit: Index) -> np.uint64:
    """The set of this one bit if the condition holds, or else the empty set. It has no branch."""
    return np.uint64(condition) << bit


@inline
def full_if(condition: Index) -> np.uint64:
    """The full set if the condition holds, or else the empty set. It has no branch."""
    return -np.uint64(condition)


@inline
def only_user(user: Index, w: Index) -> np.uint64:
    """Word `w` of the set that has this user alone. It is empty for NOBODY."""
    index = np.uint64(np.int64(user))  # NOBODY wraps around to beyond any word
    return bit_if(index // WORD_BITS == w, index % WORD_BITS)
