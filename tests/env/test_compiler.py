"""What macmem changes in numba's compiler: static branches, and references to named tuples."""

from typing import NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError

from macmem_env.runtime.jit import inline, kernel, static
from macmem_env.runtime.records import Int64, Record
from macmem_env.runtime.references import by_reference, row_reader


class Counter(Record):
    value: Int64


class Table(NamedTuple):
    mark: tuple
    step: np.ndarray
    counters: np.ndarray
    cells: np.ndarray


class Row(NamedTuple):
    index: int
    mark: tuple
    step: int
    counter: Counter
    cells: np.ndarray


row_at = row_reader(Row, rows={"counter": "counters", "cells": "cells"}, singles={"step"})


def new_table(mark=()):
    return Table(mark, np.array([10]), Counter.zeros(3), np.zeros((3, 2), np.int64))


@static
def is_marked(row):
    return len(row.mark) > 0


@inline
def fill(row):
    if is_marked(row):
        row.cells.no_such_method()
    row.counter.value += row.step
    row.cells[1] = row.index


@kernel
def fill_all(table):
    reference = by_reference(table)
    for index in range(len(table.cells)):
        fill(by_reference(row_at(reference, index)))


def test_a_row_writes_through_to_its_arrays():
    table = new_table()
    fill_all(table)
    assert table.counters["value"].tolist() == [10, 10, 10]
    assert table.cells.tolist() == [[0, 0], [0, 1], [0, 2]]


def test_a_branch_is_compiled_only_for_the_types_that_take_it():
    fill_all(new_table())
    with pytest.raises(TypingError, match="no_such_method"):
        fill_all(new_table(mark=(None,)))
