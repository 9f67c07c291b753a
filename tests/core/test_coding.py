import subprocess
import sys
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ndnweave.coding import codec, fallback
from ndnweave.coding import kernel as chosen
from ndnweave.coding.layout import Layout, default_chunks

try:
    from ndnweave.coding import _gf256
except ImportError:
    _gf256 = None

seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module", params=[*(_gf256.instruction_sets() if _gf256 else ()), "numpy"])
def kernel(request):
    if request.param == "numpy":
        yield fallback
    else:
        _gf256.use(request.param)
        yield _gf256
        _gf256.use(_gf256.instruction_sets()[0])


def matrix(field, data, rows):
    return field(np.frombuffer(bytes(data), np.uint8).reshape(rows, len(data) // rows))


def product(left, right):
    return np.bitwise_xor.reduce(np.array(left[:, :, None] * right[None, :, :]), axis=1).tobytes()


def test_the_c_kernel_is_the_default():
    if _gf256 is None:
        pytest.skip("installed without a C compiler")
    assert chosen.combine is _gf256.combine


@given(st.integers(1, 9), st.integers(1, 20), st.integers(0, 300), st.integers(0, 5), seeds)
def test_combine_agrees_with_galois(kernel, field, outputs, inputs, length, skip, seed):
    rng = Random(seed)
    factors = bytes(rng.choice((0, 1, rng.randrange(256))) for _ in range(outputs * inputs))
    rows = [rng.randbytes(skip + length) for _ in range(inputs)]
    payload = matrix(field, b"".join(row[skip:] for row in rows), inputs)
    assert kernel.combine(factors, rows, skip) == product(matrix(field, factors, outputs), payload)


def test_every_product_agrees_with_galois(kernel, field):
    values = bytes(range(256))
    expected = product(matrix(field, values, 256), matrix(field, values, 1))
    assert kernel.combine(values, [values]) == expected


@settings(max_examples=40)
@given(st.integers(1, 7), seeds)
def test_absorb_follows_the_rank_and_ends_with_the_inverse(kernel, field, m, seed):
    rng = Random(seed)
    echelon, recipe, kept = bytearray(m * m), bytearray(m * m), []
    while len(kept) < m:
        gev = bytes(rng.choice((0, 0, 1, 2, 142)) for _ in range(m))
        rank = np.linalg.matrix_rank(matrix(field, b"".join([*kept, gev]), len(kept) + 1))
        assert kernel.absorb(echelon, recipe, len(kept), gev) == (rank > len(kept))
        kept += [gev] * (rank - len(kept))
    identity = np.eye(m, dtype=np.uint8).tobytes()
    assert product(matrix(field, recipe, m), matrix(field, b"".join(kept), m)) == identity


@pytest.mark.parametrize(
    "arguments",
    [(b"\1", []), (b"\1\2\3", [b"a", b"b"]), (b"\1\2", [b"a", b"bc"]), (b"\1", [b"a"], 2)],
)
def test_combine_refuses_shapes_that_do_not_fit(kernel, arguments):
    with pytest.raises(ValueError, match="rows"):
        kernel.combine(*arguments)


@pytest.mark.parametrize(("rank", "gev"), [(0, b"\1"), (2, b"\1\1"), (-1, b"\1\1")])
def test_absorb_refuses_shapes_that_do_not_fit(kernel, rank, gev):
    with pytest.raises(ValueError, match="does not fit"):
        kernel.absorb(bytearray(4), bytearray(4), rank, gev)


@given(st.sampled_from((1, 2, 5, 16, 128)), st.integers(1, 3000), seeds)
def test_recoded_symbols_decode(m, size, seed):
    rng = Random(seed)
    plain = rng.randbytes(size)
    sources = codec.split(plain, m)
    coded = [codec.encode(rng.randbytes(m), sources) for _ in range(m + 4)]
    decoder = codec.Decoder(m)
    decoder.add(codec.encode(codec.unit_gev(m - 1, m), sources))
    for _ in range(m + 4):
        decoder.add(codec.recode(rng.randbytes(len(coded)), coded))
    assert decoder.decode()[:size] == plain


def test_a_dependent_symbol_is_turned_away():
    sources = codec.split(b"abcdef", 3)
    one, two = codec.encode(b"\1\2\3", sources), codec.encode(b"\0\5\6", sources)
    decoder = codec.Decoder(3)
    added = [decoder.add(symbol) for symbol in (one, two, codec.recode(b"\7\x09", [one, two]))]
    assert (added, decoder.missing) == ([True, True, False], 1)
    with pytest.raises(ValueError, match="1 more"):
        decoder.decode()


@given(st.integers(0, 3_000_000), st.integers(1, 128))
def test_a_chunk_is_one_symbol_of_each_generation(size, m):
    layout = Layout(size, m)
    generations = range(layout.generations)
    assert sum(map(layout.generation_bytes, generations)) == size
    assert sum(layout.coded_bytes(g) - m for g in generations) == -(-size // m)


def test_default_chunks():
    assert [default_chunks(size) for size in (0, 1, 8000, 8001, 10**9)] == [1, 1, 1, 2, 16]


def test_without_the_extension_numpy_takes_over_with_one_warning():
    program = (
        "import sys; sys.modules['ndnweave.coding._gf256'] = None\n"
        "import ndnweave.client.fetch, ndnweave.router.node\n"
        "from ndnweave.coding.codec import recode; print(recode(b'\\2', [b'\\x80']).hex())"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "1d\n"
    assert done.stderr.count("kernel is not built") == 1


@given(st.integers(1, 6), seeds)
def test_expected_gevs_save_elimination_and_change_no_result(m, seed):
    rng, expected = Random(seed), frozenset()
    pool = [bytes(rng.choice((0, 1, 2)) for _ in range(m)) for _ in range(m)]
    pool += [codec.unit_gev(index, m) for index in range(m)]
    for _ in range(6):
        plain, decoder, span = rng.randbytes(9 * m), codec.Decoder(m, expected), codec.Span(m)
        usual = list(expected) if rng.random() < 0.6 and expected else pool
        while decoder.missing:
            gev = rng.choice(sorted(usual))
            assert decoder.add(codec.encode(gev, codec.split(plain, m))) == span.add(gev)
        assert decoder.decode() == plain
        expected = decoder.gevs
