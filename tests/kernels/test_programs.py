"""Programs of kernels and matrix products. The same arithmetic in NumPy is the reference."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from socpkit._kernels import machine
from socpkit._kernels.graph import Graph
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Program, products

STEPS = 5


def softsign(a):
    return a / (1 + abs(a))


def scaled_sum_kernel(entries):
    """(a, b) ↦ c a + b, where c is the table's first number."""
    graph = Graph()
    pairs = zip(graph.inputs(entries), graph.inputs(entries), strict=True)
    return Kernel(graph.function([graph.leaf("number", 0) * a + b for a, b in pairs]))


def recurrence(rows, inputs, outputs, dtype, reverse):
    """Run total ← c total + softsign(W x) over the steps, as a program and in NumPy. Also sum the outer products."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, STEPS, inputs)).transpose(1, 2, 0)  # so its rows are not adjacent
    matrices = rng.normal(size=(STEPS, outputs, inputs)).astype(dtype)
    factors = rng.normal(size=(STEPS, 1))
    found = np.empty((outputs, rows))

    program = Program(rows, STEPS, inputs + outputs)
    total = program.load(np.ones((outputs, 1)))
    with program.each_step(reverse):
        source = program.converted(program.load(x), dtype)
        layer = program.multiply(matrices, source, program.buffer(outputs, dtype))
        program.apply_elementwise(softsign, layer, target=layer)
        sums = program.sum_products(layer, source)
        program.copy(program.apply(scaled_sum_kernel(outputs), factors, total, program.converted(layer, float)), total)
    program.store(total, found)
    program.run()

    layers = softsign(matrices @ x)
    expected = np.ones((outputs, rows))
    for step in range(STEPS)[:: -1 if reverse else 1]:
        expected = factors[step] * expected + layers[step]
    return (found, sums.total()), (expected, layers @ x.mT)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "inputs", "outputs"), [(1, 1, 1), (17, 3, 1), (130, 1, 4), (1501, 5, 3)])
def test_a_program_computes_what_numpy_does(rows, inputs, outputs, dtype, native, monkeypatch):
    if not native:
        monkeypatch.setattr(machine, "why_unavailable", lambda: "it is switched off")
    found, expected = recurrence(rows, inputs, outputs, dtype, reverse=rows % 2 == 0)
    tolerance = 100 * float(np.finfo(dtype).eps)
    assert found[0] == pytest.approx(expected[0], abs=tolerance)
    assert found[1] == pytest.approx(expected[1], abs=tolerance * rows)


@pytest.fixture(params=[4, 8])
def vector_lanes(request, monkeypatch):
    """Write the products for vectors of each length. LLVM splits a vector that is too long for this processor."""
    monkeypatch.setattr(machine, "lanes", lambda: request.param)
    forget_compiled_products(monkeypatch)


def forget_compiled_products(monkeypatch):
    monkeypatch.setattr(products, "_compiled", functools.cache(products._compiled.__wrapped__))


@pytest.mark.parametrize("address_of", [products.multiply_address, products.sum_address])
def test_threads_that_first_need_a_product_together_share_one_copy_of_its_code(address_of, monkeypatch):
    forget_compiled_products(monkeypatch)
    barrier = threading.Barrier(4)

    def ask(_):
        barrier.wait()
        return address_of(4)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(ask, range(4))) == {address_of(4)}


@pytest.mark.usefixtures("vector_lanes")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_any_shape_are_exact_on_whole_numbers(dtype):
    rng = np.random.default_rng(0)
    for _ in range(60):
        rows = int(rng.choice([1, 3, 16, 17, 64, 100, 129, 700]))
        inputs, outputs = rng.integers(1, 14, size=2).tolist()
        adds, is_transposed = rng.integers(2, size=2).astype(bool).tolist()
        x = rng.integers(-5, 6, size=(STEPS, inputs, rows)).astype(float)
        old = rng.integers(-5, 6, size=(outputs + 1, rows)).astype(float)
        matrices = rng.integers(-5, 6, size=(STEPS, outputs, inputs)).astype(dtype)
        if is_transposed:
            matrices = matrices.mT.copy().mT
        found = np.empty((STEPS, outputs + 1, rows))

        program = Program(rows, STEPS, 32)
        with program.each_step():
            spoilt = program.load(np.full((inputs, 1), np.nan))  # so the spare rows of a vector hold NaN
            source = program.converted(program.load(x, spoilt), dtype)
            target_and_next = program.converted(program.load(old), dtype)
            target = program.multiply(matrices, source, target_and_next.part(0, -1), add=adds)
            sums = program.sum_products(target, source)
            program.store(program.converted(target_and_next, float), found)
        program.run()

        expected = matrices @ x + (old[:-1] if adds else 0)
        assert (found[:, :-1] == expected).all()
        assert (found[:, -1] == old[-1]).all()
        assert (sums.total() == expected @ x.mT).all()


def test_the_number_of_cores_changes_no_bit(monkeypatch):
    results = []
    for threads in (1, 3):
        monkeypatch.setattr("socpkit._core.cores.thread_count", lambda threads=threads: threads)
        found, _ = recurrence(20_001, 20, 20, np.float32, reverse=False)
        results.append(b"".join(array.tobytes() for array in found))
    assert results[0] == results[1]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("events", [1, 40, 5000])
def test_events_occur_on_their_rows_in_order(events, reverse):
    rows = 700
    rng = np.random.default_rng(events)
    steps, own_rows = np.divmod(np.sort(rng.integers(STEPS * rows, size=events)), rows)
    keys = steps * rows + own_rows
    ranks = np.arange(events) - keys.searchsorted(keys)
    sizes = rng.normal(size=(1, events))
    found = np.empty((1, rows))

    program = Program(rows, STEPS, 100)
    batches = program.batches(steps, own_rows, ranks)
    values = program.load(np.zeros((1, 1)))
    with program.each_step(reverse), program.each_batch(batches, reverse):
        inputs = (program.gather(values), program.load(sizes[:, batches.order]))
        program.scatter(program.apply(scaled_sum_kernel(1), np.full((STEPS, 1), 0.5), *inputs), values)
    program.store(values, found)
    program.run()

    expected = np.zeros(rows)
    for event in range(events)[:: -1 if reverse else 1]:
        expected[own_rows[event]] = 0.5 * expected[own_rows[event]] + sizes[0, event]
    assert found[0] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("stride", [1, 2])
def test_bytes_are_loaded_as_floats(stride):
    signs = np.random.default_rng(0).integers(-3, 3, size=(STEPS, 2, 600), dtype=np.int8)[..., ::stride]
    found = np.empty(signs.shape)
    program = Program(signs.shape[2], STEPS, 100)
    with program.each_step():
        program.store(program.load(signs), found)
    program.run()
    assert (found == signs).all()


@pytest.mark.parametrize(
    "misuse",
    [
        lambda program, buffer: program.load(np.zeros((2, 9))),
        lambda program, buffer: program.load(np.zeros((STEPS + 1, 2, 10))),
        lambda program, buffer: program.load(np.zeros((2, 10), np.float32)),
        lambda program, buffer: program.store(buffer, np.zeros((2, 1))),
        lambda program, buffer: program.store(buffer, np.broadcast_to(0.0, (2, 10))),
        lambda program, buffer: program.copy(buffer, program.buffer(3)),
        lambda program, buffer: program.multiply(np.zeros((STEPS, 2, 3)), buffer, program.buffer(2)),
        lambda program, buffer: program.multiply(np.zeros((STEPS, 2, 2), np.float32), buffer, program.buffer(2)),
        lambda program, buffer: program.multiply(np.zeros((STEPS, 1, 2)), buffer, buffer.part(1)),
        lambda program, buffer: program.apply(scaled_sum_kernel(2), np.zeros((STEPS, 1)), buffer),
        lambda program, buffer: program.apply(scaled_sum_kernel(1), np.zeros((STEPS - 1, 1)), buffer),
        lambda program, buffer: program.run(STEPS),
    ],
)
def test_what_would_overrun_memory_is_refused(misuse):
    program = Program(10, STEPS, 2)
    with pytest.raises(ValueError, match=r"suit|need|must|no step"):
        misuse(program, program.buffer(2))
