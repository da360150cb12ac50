import threading
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch import nn

import reserve_learning as rl
from reserve_learning.training.checkpoints import NoFingerprintError, fingerprint


@dataclass(frozen=True)
class Holder:
    held: object

    @cached_property
    def text(self):
        return str(self.held)


def scaling(factor):
    return lambda x: factor * x


def layer_with(activation):
    class Layer(nn.Module):
        forward = activation

    return Layer()


def distinct_values():
    long = np.zeros(5000)
    yield from (None, 0, 0.0, False, "0", b"0", [], (), {}, [[0], 1], [0, [1]], {0: 1}, {0, 1})
    yield from (long, np.where(np.arange(5000) == 2500, 1e-300, long), long.reshape(50, 100))
    yield from (np.array(["a", None]), np.array(["b", None]), np.float32(0), np.int32(0))
    yield from (torch.zeros(2), torch.zeros(2).int(), torch.zeros(2).bfloat16(), torch.zeros(()))
    yield from (torch.zeros(2, requires_grad=True), torch.zeros(0), torch.eye(2).to_sparse())
    yield from (sparse.csr_array(each) for each in ([[0, 1.0]], [[1.0, 0]], [[2.0, 0]], [[2.0]]))
    yield from (pd.Series([1], [name]) for name in "ab")
    yield from (pd.DataFrame({name: [value]}) for name in "ab" for value in (1, "x"))
    yield from (pd.date_range("2024", periods=2, tz=zone) for zone in (None, "UTC", "Asia/Tokyo"))
    yield from (nn.ReLU(), nn.Tanh(), nn.Dropout(0.1), nn.Dropout(0.2), nn.Dropout(0.2).eval())
    yield from (nn.Sequential(nn.ReLU(), nn.Tanh()), nn.Sequential(nn.Tanh(), nn.ReLU()))
    yield from (torch.relu, torch.tanh, nn.functional.relu, scaling(1), scaling(2))
    yield from (
        partial(max, 1),
        partial(max, 2),
        np.random.default_rng(0),
        np.random.default_rng(1),
    )
    yield from (layer_with(lambda self, x: x.relu()), layer_with(lambda self, x: x.tanh()))
    for wrap in (staticmethod, property, torch.no_grad()):
        yield from (layer_with(wrap(lambda x: 1)), layer_with(wrap(lambda x: 2)))
    yield from (layer_with(1), layer_with(2))


def test_what_differs_at_any_depth_has_another_fingerprint_and_a_copy_the_same():
    one, other = ([fingerprint(Holder([v])) for v in distinct_values()] for _ in range(2))
    assert one == other
    assert len(set(one)) == len(one)


def test_layout_in_memory_and_caches_do_not_count(program):
    values = torch.arange(6.0).reshape(2, 3)
    assert fingerprint(values.T.contiguous().T) == fingerprint(values)
    assert fingerprint(values[0, ::2][:1]) == fingerprint(torch.zeros(1))
    assert fingerprint(np.asfortranarray(values.numpy())) == fingerprint(values.numpy())
    unsorted = sparse.csr_array(([2.0, 1.0], [1, 0], [0, 2]))
    assert fingerprint(unsorted) == fingerprint(sparse.csr_array([[1.0, 2.0]]))

    used = Holder(rl.DispatchLayer(program))
    before = fingerprint(used)
    assert used.text
    used.held.solve(torch.ones(len(program.directions)))
    assert fingerprint(used) == before


def test_solving_a_network_program_leaves_its_fingerprint(small_system):
    used, new = (rl.network_program(small_system, hourly=True) for _ in range(2))
    assert rl.DispatchLayer(used).solve(np.ones(len(used.directions))).flows.any()
    assert fingerprint(used) == fingerprint(new)


def test_an_object_may_hold_itself():
    one, other = [1], [2]
    one.append(one)
    other.append(other)
    assert fingerprint(one) != fingerprint(other)


def test_what_cannot_be_hashed_is_named():
    with pytest.raises(NoFingerprintError, match="a lock"):
        fingerprint(Holder({"deep": [threading.Lock()]}))


def test_the_order_of_a_set_does_not_count():
    one, other = map(set, ([0, 8], [8, 0]))  # they collide, so the first in stays first
    assert list(one) != list(other)
    assert fingerprint(one) == fingerprint(other)
