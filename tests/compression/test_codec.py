import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fl_mmimo.compression import codec, entropy, frame
from fl_mmimo.compression.decoding import decode
from fl_mmimo.compression.wire import PayloadError, Reader, varint


def payloads(model, bits, seed=0, received=None):
    sources = received and [codec.Source(at, each, True) for at, each in enumerate(received)]
    return codec.Encoder(model, bits, sources).payloads(np.random.default_rng(seed))


def through(model, bits, seed=0):
    return [array for array, *_ in decode(payloads(model, bits, seed))]


def entropy_bits(array):
    counts = np.unique(array, return_counts=True)[1]
    return -(counts * np.log2(counts / array.size)).sum()


def resealed(content):
    return bytes(content) + zlib.crc32(bytes(content)).to_bytes(4, "little")


@given(
    st.integers(0, 5000), st.floats(0, 1), st.integers(0, 24), st.integers(0, 300), st.integers(0)
)
def test_whole_numbers_come_back_exactly(count, density, octaves, floor, seed):
    rng = np.random.default_rng(seed)
    numbers = 2 ** rng.uniform(0, octaves, count) * (rng.random(count) < density**3)
    numbers = (numbers + floor * (seed % 2)).astype(np.int32)
    reader = Reader(entropy.write(numbers))
    assert np.array_equal(entropy.read(reader, count), numbers)
    reader.finish()


@pytest.mark.parametrize("bits", [0.5, 0.75, 1, 1.5, 2, 3, 4, 8])
@pytest.mark.parametrize("shape", ["normal", "laplace", "rows"])
def test_the_size_is_what_was_asked_and_within_3_per_cent_of_the_entropy(shape, bits):
    rng = np.random.default_rng(1)
    values = (rng.laplace if shape == "laplace" else rng.normal)(size=(600, 500))
    if shape == "rows":
        values *= rng.lognormal(size=(600, 1)) * (rng.random((600, 1)) < 0.8)
    model = [values.astype(np.float32)]
    sent_bits = 8 * len(payloads(model, bits)[0])
    assert sent_bits < 1.03 * entropy_bits(through(model, bits)[0])
    assert sent_bits / values.size == pytest.approx(bits, rel=0.2 if shape == "rows" else 0.07)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("bits", [0.3, 3])
def test_rounding_is_unbiased(dtype, bits):
    values = np.random.default_rng(2).normal(0.5, 1, 400).astype(dtype)
    errors = np.array([through([values], bits, seed)[0] for seed in range(600)], float) - values
    standard = errors.mean(axis=0) / errors.std() * np.sqrt(len(errors))
    assert 0.85 < standard.std() < 1.15
    assert abs(standard.mean()) < 0.2


FLOATS = arrays.floating_dtypes(endianness="<")
KINDS = FLOATS | arrays.integer_dtypes(endianness="<") | arrays.boolean_dtypes()
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=9)


@pytest.mark.filterwarnings("error")
@given(st.lists(arrays.arrays(KINDS, SHAPES), max_size=5), st.floats(0.1, 16))
def test_any_model_keeps_its_types_and_shapes_and_an_echo_restores_it(model, bits):
    received = through(model, bits)
    for sent, got in zip(model, received, strict=True):
        assert (got.dtype, got.shape) == (sent.dtype, sent.shape)
        if sent.dtype.kind != "f" or not np.isfinite(sent).all():
            assert got.tobytes() == sent.tobytes()
        else:
            assert np.isfinite(got).all()
            assert not got[sent == 0].any()
    back = decode(payloads(received, bits, received=received), model)
    for sent, (got, *_) in zip(model, back, strict=True):
        np.testing.assert_array_equal(got, sent)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("f2", 1e4), ("f2", 1e-4), ("f4", 5e37), ("f4", 1e-39), ("f8", 1e307), ("f8", 1e-290)],
)
def test_any_scale_gets_the_same_precision(dtype, scale):
    values = (np.random.default_rng(3).normal(size=2000) * scale).astype(dtype)
    errors = through([values], 6)[0].astype(float) / scale - values.astype(float) / scale
    assert errors.std() == pytest.approx(0.027, rel=0.15)


def test_zeros_and_constants_are_exact_and_nearly_free():
    model = [np.zeros((300, 300), "f4"), np.full((300, 300), 0.37, "f4")]
    assert all(len(each) < 100 for each in payloads(model, 2))
    assert all(map(np.array_equal, through(model, 2), model))


def test_a_variance_passes_exactly_and_a_small_layer_is_not_drowned():
    rng = np.random.default_rng(4)
    variance, faint = rng.lognormal(0, 5, 64), 1e-4 * rng.normal(size=(64, 64))
    got = through([rng.normal(size=(200, 200)), variance, faint], 4)
    assert np.array_equal(got[1], variance)
    assert (got[2] - faint).std() < 0.1 * faint.std()


def test_an_update_is_added_to_the_model_as_it_was_before_rounding():
    rng = np.random.default_rng(5)
    model, step = [rng.normal(size=5000)], 1e-3 * rng.normal(size=5000)
    received = through(model, 1)
    [(got, *_)] = decode(payloads([received[0] + step], 4, received=received), model)
    assert (received[0] - model[0]).std() > 1
    assert (got - model[0] - step).std() < 1.2e-4


def test_a_gradient_is_not_coded_against_the_weights():
    rng = np.random.default_rng(6)
    model, gradient = [rng.normal(size=5000)], 1e-3 * rng.normal(size=5000)
    [(got, *_)] = decode(payloads([gradient], 4, received=through(model, 1)), model)
    assert (got - gradient).std() < 1.2e-4


MODEL = [np.random.default_rng(7).laplace(size=size).astype("f4") for size in [(40, 30), (30,)]]


@given(st.sampled_from([0.2, 2, 9]), st.data())
def test_a_damaged_payload_is_refused(bits, data):
    first, second = payloads(MODEL, bits, received=[0 * each for each in MODEL])
    at = data.draw(st.integers(0, len(first) - 5))
    flipped = first[:at] + bytes([first[at] ^ 4]) + first[at + 1 :]
    longer = resealed(first[:-4] + b"\0")
    for damaged in (first[:at], resealed(first[:at]), flipped, longer):
        with pytest.raises(PayloadError):
            decode([damaged, second], MODEL)
    for incomplete in ([first], [second, first], payloads(MODEL, bits)):
        with pytest.raises(PayloadError):
            decode(incomplete, MODEL)


def test_any_change_behind_a_good_checksum_is_refused_or_fits_the_model():
    rng, refused = np.random.default_rng(8), 0
    for bits in (0.2, 2, 9):
        first, second = payloads(MODEL, bits, received=[0 * each for each in MODEL])
        for at in [*range(60), *rng.integers(len(first) - 4, size=200)]:
            changed = bytearray(first[:-4])
            changed[at] = rng.integers(256)
            try:
                (got, *_), _ = decode([resealed(changed), second], MODEL)
            except PayloadError:
                refused += 1
            else:
                assert got.shape == MODEL[0].shape
    assert refused > 150


@pytest.mark.parametrize("claim", ["rounded", "exact", "inflating"])
def test_nothing_is_allocated_on_a_payloads_word(claim):
    size = 1000 if claim == "inflating" else 2 * 10**9
    content = frame.MAGIC + b"".join(map(varint, [claim != "exact", 1, 0, 1, 0, 1, size, 0]))
    bomb = zlib.compress(bytes(50_000_000), wbits=-15)
    content += np.float64(1).tobytes() + bytes(4) + varint(256) + bytes(2) + varint(len(bomb))
    payload, sent = resealed(content + bomb), [np.zeros(1000, "f4")]
    tracemalloc.start()
    with pytest.raises(PayloadError, match=r"far more|too soon|another number"):
        decode([payload], sent)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1e6
