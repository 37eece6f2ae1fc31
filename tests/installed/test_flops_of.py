"""`flops_of` against counts by hand, in multiply-adds. Each needed gradient is one more pass."""

import doctest
import json
import os
import sys

import jax
import pytest
from jax import numpy as jnp

from fl_mmimo import InputError, flops_of
from programs import run

KERAS = """
import json, keras, numpy as np
from keras import layers
from fl_mmimo import flops_of
def count(shape, *own):
    model = keras.Sequential([keras.Input(shape), *own])
    return flops_of(model, np.ones((2, *shape), "f4")) / 4
tokens = keras.Input((10, 16))
attention = keras.Model(tokens, layers.MultiHeadAttention(2, 8)(*[layers.Dense(16)(tokens)] * 2))
print(json.dumps([
    count((30,), layers.Dense(20), layers.BatchNormalization(), layers.Dense(5)),
    count((30,), layers.Dense(20, trainable=False), layers.Dense(5)),
    count((34, 34, 3), layers.Conv2D(8, 3), layers.Conv2D(16, 3, 2, "same"),
          layers.DepthwiseConv2D(1)),
    count((20, 16), layers.Dense(16), layers.LSTM(32)),
    flops_of(attention, np.ones((2, 10, 16), "f4")) / 4,
]))
"""
BY_HAND = [
    2 * 600 + 3 * 100,
    600 + 2 * 100,
    2 * 32 * 32 * 27 * 8 + 3 * 16 * 16 * (72 * 16 + 16),
    20 * (2 * 256 + 3 * 4 * 32 * 48),
    10 * (2 * 256 + 3 * (4 * 256 + 2 * 10 * 16)),
]


@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_keras(backend):
    printed = run(sys.executable, "-c", KERAS, env=os.environ | {"KERAS_BACKEND": backend}).stdout
    assert json.loads(printed) == pytest.approx(BY_HAND, rel=0.1)


def test_a_compiled_jax_epoch():
    @jax.jit
    def epoch(weights, batches):
        def step(own, batch):
            return own - jax.grad(lambda w: jnp.tanh(batch @ w).sum())(own), None

        return jax.lax.scan(step, weights, batches)[0]

    assert flops_of(epoch, jnp.ones((30, 20)), jnp.ones((7, 8, 30))) == 2 * 7 * 2 * 8 * 600


def test_a_loop_of_unknown_length_is_refused():
    with pytest.raises(InputError, match="while loop"):
        flops_of(jax.lax.while_loop, lambda x: x.sum() < 99, lambda x: x @ x, jnp.ones((2, 2)))


def test_the_example_in_its_help():
    example = doctest.DocTestFinder().find(flops_of)[0]
    assert doctest.DocTestRunner().run(example) == (0, 2)
