"""`Run` under TensorFlow, Keras and JAX. They must need no torch."""

import jax
import keras
import numpy as np
import pytest
import tensorflow as tf

from fl_mmimo import InputError, Run, flops_of

FEATURES = np.random.default_rng(0).normal(size=(64, 30)).astype("f4")


def network():
    keras.utils.set_random_seed(0)
    layers = keras.layers.Dense(20), keras.layers.BatchNormalization(), keras.layers.Dense(1)
    model = keras.Sequential([keras.Input((30,)), *layers])
    model.compile(keras.optimizers.SGD(0.01), "mse")
    return model


def fit(model, weights, client):
    model.set_weights(weights)
    return model.train_on_batch(FEATURES, FEATURES[:, client])


def mean(models):
    return [np.mean(layer, axis=0) for layer in zip(*models, strict=True)]


def test_a_keras_loop_gives_the_weights_of_the_bare_one():
    bare, charged, run = network(), network(), Run(3)
    start, models = bare.get_weights(), []
    for client in (2, 0):
        fit(bare, start, client)
        models.append(bare.get_weights())
    for turn in (this := run.round(charged, [2, 0])):
        loss = fit(charged, turn.model, turn.client)
        with pytest.raises(InputError, match=r"flops_of\(model, x\[:batch_size\]\)"):
            turn.upload(charged, samples=64, loss=loss)
        turn.upload(
            charged, samples=64, loss=loss, flops=np.int64(2) * flops_of(charged, FEATURES[:32])
        )
    for ours, theirs in zip(mean(u.model for u in this.updates), mean(models), strict=True):
        assert np.array_equal(ours, theirs)
    assert {row["uplink_bits"] for row in run.ledger.clients} == {32 * bare.count_params()}
    assert {row["cycles_source"] for row in run.ledger.clients} == {"reported"}
    counts = {
        (r["activations"], r["parameter_updates"], r["counts_source"]) for r in run.ledger.clients
    }
    assert counts == {(64 * 21, 2 * (31 * 20 + 40 + 21), "reported")}


def test_a_typed_key_is_carried():
    for turn in Run(1).round({"key": (key := jax.random.key(3)), "w": FEATURES}, [0]):
        assert turn.model["key"] == key


@pytest.mark.parametrize("compression", [None, 8])
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (tf.constant, tf.Tensor),
        (tf.Variable, tf.Variable),
        (keras.Variable, keras.Variable),
        (jax.numpy.asarray, jax.Array),
        (lambda values: jax.numpy.asarray(values, "bfloat16"), jax.Array),
    ],
)
def test_each_kind_of_array_comes_back_as_itself(make, kind, compression):
    sent = {"layer": (make(FEATURES),)}
    for turn in (this := Run(1, compression=compression).round(sent, tf.constant([0]))):
        turn.upload(turn.model, samples=tf.constant(3), loss=jax.numpy.ones(()), flops=4e6)
    for (got,) in (turn.model["layer"], this.updates[0].model["layer"]):
        assert isinstance(got, kind)
        assert got.dtype == sent["layer"][0].dtype
        assert np.array(got).astype("f4") == pytest.approx(FEATURES, abs=0.03)


def test_a_jax_tree_of_the_users_own_class_is_saved_and_restored(tmp_path):
    @jax.tree_util.register_pytree_node_class
    class Layer:
        def __init__(self, kernel):
            self.kernel = kernel

        def tree_flatten(self):
            return (self.kernel,), None

        @classmethod
        def tree_unflatten(cls, _, leaves):
            return cls(*leaves)

    first = Layer(jax.numpy.ones(50, "bfloat16"))
    with Run(1, out=tmp_path) as run:
        for turn in (this := run.round(first, [0])):
            turn.upload(jax.tree.map(lambda each: 3 * each, turn.model), flops=4e6)
        run.save(this.updates[0].model)
    assert Run(1, out=tmp_path, resume=True).restore(first).kernel.tolist() == [3] * 50
