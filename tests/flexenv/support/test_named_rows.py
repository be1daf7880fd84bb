import pickle

import numpy as np
import pytest

from flexenv.support.compiled import kernel
from flexenv.support.named_rows import NamedRows, constant, rest, row, width, window


class Shelf(NamedRows):
    items = width()
    price = row()
    count = row(int)
    is_open = constant(bool)
    hours = rest()


SHELF = Shelf.pack(2, price=[1.5, 2.5], count=[3, 4], is_open=True, hours=[8, 9, 6])


@kernel
def read(shelf, table):
    again = Shelf(table * 2)
    return (
        shelf.items,
        shelf.price,
        again.count,
        shelf.is_open,
        again.hours,
        window(table, 1, (1, 2, 2)).copy(),
    )


def test_kernels_and_python_read_the_same_parts():
    items, price, doubled, is_open, hours, part = read(SHELF, SHELF.table)
    assert (items, is_open) == (SHELF.items, SHELF.is_open) == (2, True)
    assert price.tolist() == SHELF.price.tolist() == [1.5, 2.5]
    assert doubled.tolist() == [6, 8]
    assert SHELF.count.dtype == int
    assert hours.tolist() == (2 * SHELF.hours).tolist() == [16, 18, 12]
    assert part.tolist() == window(SHELF.table, 1, (1, 2, 2)).tolist() == [[[3, 4], [1, 1]]]


def test_a_copy_changes_only_what_is_named():
    copy = pickle.loads(pickle.dumps(SHELF.replace(hours=[5])))
    assert np.array_equal(copy.table, [[1.5, 2.5], [3, 4], [1, 1], [5, 5]])
    with pytest.raises(TypeError, match="colour"):
        SHELF.replace(colour=1)
