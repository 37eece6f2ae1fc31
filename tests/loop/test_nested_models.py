"""Any nest of arrays comes back in its own form, and is charged its bytes."""

from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fl_mmimo import InputError, Run
from ledgers import column

Pair = namedtuple("Pair", "kernel bias")
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
NESTS = st.recursive(
    arrays.arrays(st.sampled_from(["f2", "f4", "f8", "i8", "?"]), SHAPES),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.builds(Pair, inner, inner)
        | st.dictionaries(st.sampled_from(["a", "a.0", "0", 0]), inner, max_size=3)
    ),
    max_leaves=6,
)


def described(nest):
    if isinstance(nest, np.ndarray):
        return nest.dtype, nest.shape, nest.tobytes()
    entries = nest.items() if isinstance(nest, dict) else enumerate(nest)
    return type(nest), [(key, described(each)) for key, each in entries]


def leaves(nest):
    if isinstance(nest, np.ndarray):
        return [nest]
    return [a for each in (nest.values() if isinstance(nest, dict) else nest) for a in leaves(each)]


@pytest.mark.notes("nothing-to-compress")
@given(NESTS, st.sampled_from([None, 2]))
def test_turns_share_nothing_and_small_arrays_travel_exactly(nest, compression):
    model = [np.ones(3), nest]
    model = [model[0], nest] if max((a.size for a in leaves(nest)), default=0) < 16 else model[:1]
    before = described(model)
    for turn in (this := (run := Run(2, compression=compression)).round(model, [0, 1])):
        assert described(turn.model) == before
        turn.upload(turn.model, samples=1, flops=4e6)
        for array in (*leaves(turn.model), *leaves(model)):
            array[...] = 0
    assert [described(update.model) for update in this.updates] == [before] * 2
    if not compression:
        size_bits = 8 * sum(each.nbytes for each in leaves(model))
        assert column(run.ledger, "uplink_bits") == [size_bits] * 2


@pytest.mark.parametrize(
    ("model", "said"), [({"a": [object()]}, "object at a.0"), ([], "no array")]
)
def test_what_cannot_be_measured_is_refused(model, said):
    with pytest.raises(InputError, match=said):
        Run(1).round(model, [0])
