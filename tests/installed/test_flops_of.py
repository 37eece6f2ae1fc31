"""`flops_of` against counts by hand, in multiply-adds. Each needed gradient is one more pass."""

import doctest
import json
import os
import sys

import jax
import numpy as np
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

    count = flops_of(epoch, jnp.ones((30, 20)), jnp.ones((7, 8, 30)))
    assert (count, count.parameter_updates) == (2 * 7 * 2 * 8 * 600, 7 * 600)


def test_a_loop_of_unknown_length_is_refused():
    with pytest.raises(InputError, match="while loop"):
        flops_of(jax.lax.while_loop, lambda x: x.sum() < 99, lambda x: x @ x, jnp.ones((2, 2)))


def test_the_example_in_its_help():
    example = doctest.DocTestFinder().find(flops_of)[0]
    assert doctest.DocTestRunner().run(example) == (0, 2)


def sgd_step(loss):
    def step(weights, batch):
        return jax.tree.map(lambda w, g: w - 0.1 * g, weights, jax.grad(loss)(weights, batch))

    return step


@pytest.mark.parametrize("wrap", [lambda step: step, jax.jit])
@pytest.mark.parametrize(
    ("stride", "padding", "side"), [(1, "VALID", 4), (2, "VALID", 2), (1, "SAME", 8)]
)
def test_jax_convolutions_with_their_activations_and_updates(wrap, stride, padding, side):
    def loss(kernels, images):
        maps = jax.lax.conv(images, kernels[0], (1, 1), "VALID")
        return jnp.tanh(jax.lax.conv(maps, kernels[1], (stride, stride), padding)).sum()

    kernels = jnp.ones((6, 1, 5, 5)), jnp.ones((16, 6, 5, 5))
    count = 3 * flops_of(wrap(sgd_step(loss)), kernels, jnp.ones((2, 1, 12, 12)))
    assert count.metrics == {
        "mmimo-flops": 3 * 2 * 2 * (2 * 64 * 150 + 3 * side**2 * 2400),
        "mmimo-activations": 3 * 2 * (64 * 6 + side**2 * 16),
        "mmimo-parameter-updates": 3 * 2550,
    }


def test_ragged_and_complex_products():
    sizes = jnp.array([3, 7])
    assert flops_of(jax.lax.ragged_dot, jnp.ones((10, 8)), jnp.ones((2, 8, 5)), sizes) == 800
    assert flops_of(jnp.dot, jnp.ones((10, 8), complex), jnp.ones((8, 5), complex)) == 3200


def test_lora_is_counted_by_the_batch_and_refused_by_the_sample():
    import keras

    model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(64)])
    model.layers[0].enable_lora(8)
    with pytest.raises(InputError, match="batch_size"):
        flops_of(model, np.ones((1, 64), "f4"))
    assert flops_of(model, np.ones((32, 64), "f4")) == 2 * 64 * 64 * (3 * 8 + 2 * 32)
