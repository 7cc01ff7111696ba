"""The compiled products equal NumPy's, and stay inside their arrays."""

import numpy as np
import pytest
from scipy import sparse

from tomoqml._runtime.workspace import lanes_of
from tomoqml._solvers.dense.kernel.compiled import machine_code, products
from tomoqml._solvers.dense.kernel.compiled.products import (
    ROWS,
    Blocks,
    Stage,
    add_over_lanes,
    combine,
    multiply_lanes,
)

DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


def whole_numbers(seed, dtype):
    """Their sums and products are exact in either precision, whatever their order."""
    rng = np.random.default_rng(seed)
    return lambda *shape: rng.integers(-9, 10, shape).astype(dtype)


@DTYPES
@pytest.mark.parametrize("together", [False, True])
def test_combine_for_every_number_of_rows(dtype, together):
    draw, lanes = whole_numbers(0, dtype), lanes_of(dtype)
    matrices, lines, out = draw(3, 7, 16).mT, draw(2, 2, 3, 7, lanes), draw(16, 2, 3, 16, lanes)
    expected, block = out.copy(), np.arange(16)
    for b in block:
        rows, terms = slice(1, b + 1), slice(b % 8, 7)
        product = -2 * matrices[b % 3, rows, terms] @ lines[b % 2, :, :, terms]
        expected[b, :, :, rows] = product + (b % 3 == 0) * out[b, :, :, rows]
    blocks = Blocks(
        (block % 3, block % 2), block, (1, block + 1), (block % 8, 7), -2, block % 3 == 0
    )
    combine([Stage(blocks, matrices, lines, out, ahead=5)], together)
    np.testing.assert_array_equal(out, expected)


def test_a_stage_sees_the_last_one_of_the_same_copy():
    draw = whole_numbers(1, "float64")
    first, second, lines, out = (
        draw(1, 5, 4),
        draw(1, 3, 5),
        draw(1, 2, 2, 4, 8),
        draw(1, 2, 2, 3, 8),
    )
    between = np.lib.stride_tricks.as_strided(draw(5, 8), (1, 2, 2, 5, 8), (0, 0, 0, 64, 8))
    stages = [
        Stage(Blocks((0, 0), 0, (0, 5), (0, 4)), first, lines, between),
        Stage(Blocks((0, 0), 0, (0, 3), (0, 5)), second, between, out),
    ]
    combine(stages)
    np.testing.assert_array_equal(out, second @ first @ lines)


@DTYPES
def test_sparse_matrices(dtype):
    draw, lanes = whole_numbers(2, dtype), lanes_of(dtype)
    matrix, lines = draw(3 * ROWS, 20) * (draw(3 * ROWS, 20) > 7), draw(1, 1, 2, 20, lanes)
    sets, out = sparse.bsr_array(matrix, blocksize=(ROWS, 1)), draw(3, 1, 2, ROWS, lanes)
    blocks = Blocks((0, 0), range(3), (0, ROWS), (sets.indptr[:-1], sets.indptr[1:]))
    combine([Stage(blocks, sets.data.T, lines, out)], places=sets.indices)
    np.testing.assert_array_equal(np.concatenate(out, axis=2), matrix @ lines[0])


@pytest.fixture(params=[32, 64])
def registers(request, monkeypatch):
    """Write the code for each size of register. LLVM splits those that this processor lacks."""
    monkeypatch.setattr(products, "register_bytes", lambda: request.param)
    fresh = machine_code.routine(products._multiplying.__wrapped__)
    monkeypatch.setattr(products, "_multiplying", fresh)


@DTYPES
def test_lane_products(dtype, registers):
    draw, lanes = whole_numbers(3, dtype), lanes_of(dtype)
    for rows, columns in [(1, 1), (5, 1), (2, 7), (9, 9), (10, 10)]:
        left, right = draw(2, 2, rows, 5, lanes), draw(1, 2, columns, 5, lanes)
        expected = np.einsum("irtl,ictl->ircl", left[1, :, :, 1:], right[0, :, :, 1:])
        blocks, out = Blocks((1, 0), 0, (0, rows), (1, 5), 3), draw(1, *expected.shape)
        for swap in (False, True):
            multiply_lanes(blocks, left, right, out, swap)
            np.testing.assert_array_equal(out[0], expected[..., np.arange(lanes) ^ swap])
        for upper, part in ((False, np.asarray), (True, np.triu)):
            sums = np.ones(out.shape[:-1], dtype)
            add_over_lanes(blocks, left, right, sums, upper)
            np.testing.assert_array_equal(part(sums[0]), part(1 + 3 * expected.sum(axis=3)))


@pytest.mark.parametrize(
    "change",
    [
        {"blocks": Blocks((1, 0), 0, (0, 3), (0, 4))},
        {"blocks": Blocks((0, 0), 1, (0, 3), (0, 4))},
        {"blocks": Blocks((0, 0), 0, (0, 4), (0, 4))},
        {"lines": np.ones((1, 2, 2, 3, 8))},
        {"lines": np.ones((1, 2, 1, 4, 8))},
        {"lines": np.ones((1, 2, 2, 4))},
        {"lines": np.ones((1, 2, 2, 4, 16))[..., ::2]},
        {"matrices": np.ones((1, 3, 4), np.float32)},
    ],
)
def test_arrays_that_are_too_small_are_refused(change):
    arrays = np.ones((1, 3, 4)), np.ones((1, 2, 2, 4, 8)), np.ones((1, 2, 2, 3, 8))
    with pytest.raises(IndexError):
        combine([Stage(Blocks((0, 0), 0, (0, 3), (0, 4)), *arrays)._replace(**change)])


def test_kept_code_is_used_only_if_it_is_whole(tmp_path, monkeypatch):
    def product():
        fresh = machine_code.routine(products._combining.__wrapped__)
        monkeypatch.setattr(products, "_combining", fresh)
        out, blocks = np.zeros((1, 1, 1, 1, 8)), Blocks((0, 0), 0, (0, 1), (0, 3))
        combine([Stage(blocks, np.ones((1, 1, 3)), np.ones((1, 1, 1, 3, 8)), out)])
        return out.sum()

    monkeypatch.setattr(machine_code, "_FOLDER", tmp_path / "kept")
    assert product() == 24
    (path,) = (tmp_path / "kept").iterdir()
    whole, written = path.read_bytes(), path.stat().st_mtime_ns
    assert product() == 24
    assert path.stat().st_mtime_ns == written
    path.write_bytes(whole[:-100])
    assert product() == 24
    assert path.read_bytes() == whole
    monkeypatch.setattr(machine_code, "_FOLDER", path / "no folder can be here")
    assert product() == 24
