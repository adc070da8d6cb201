"""The emulator itself: it computes what torch does, and finds the faults that are planted."""

import re

import pytest
import torch

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from ..emulator.ptx import Fault  # noqa: E402


@pytest.fixture(autouse=True)
def unfused(gpu, monkeypatch):
    monkeypatch.setenv("TRITON_DEFAULT_FP_FUSION", "0")


def random(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@triton.jit
def floats(x_ptr, y_ptr, out_ptr, n):
    at = tl.program_id(0) * 128 + tl.arange(0, 128)
    x, y = tl.load(x_ptr + at, mask=at < n), tl.load(y_ptr + at, mask=at < n)
    results = (x * y - x, x / y, tl.sqrt(tl.abs(x)), tl.log(tl.abs(x)), tl.maximum(x, y))
    results += (tl.where(x < y, 1, 0), tl.where(x != y, 1, 0), tl.where(x >= y, x, -y))
    for k in tl.static_range(len(results)):
        tl.store(out_ptr + k * n + at, results[k], mask=at < n)


def test_arithmetic_on_floats(dtype):
    x, y = random(2, 300, dtype=dtype)
    x[:4] = torch.tensor([torch.nan, torch.inf, 0, 1])
    y[3:6] = torch.tensor([1, torch.nan, -torch.inf])
    out = x.new_empty(8, 300)
    floats[(3,)](x, y, out, 300)
    expected = [x * y - x, x / y, x.abs().sqrt(), x.abs().log(), x.fmax(y), x < y, x != y]
    expected = torch.stack([*expected, x.where(x >= y, -y)])
    torch.testing.assert_close(
        out, expected, equal_nan=True, atol=0, rtol=4 * torch.finfo(dtype).eps
    )


@triton.jit
def integers(a_ptr, b_ptr, out_ptr):
    at = tl.arange(0, 64)
    a, b = tl.load(a_ptr + at), tl.load(b_ptr + at)
    results = (a // b, a % b, a * b + a, a >> b, a << b, a ^ ~b, tl.minimum(a, b), a // 7, a * 0.3)
    for k in tl.static_range(len(results)):
        tl.store(out_ptr + k * 64 + at, results[k])


@pytest.mark.parametrize("kind", [torch.int16, torch.int32, torch.int64])
def test_arithmetic_on_integers(kind):
    a, b = (100 * random(64)).to(kind), torch.arange(64, dtype=kind) % 5 + 1
    out = a.new_empty(9, 64)
    integers[(1,)](a, b, out)
    expected = [a.div(b, rounding_mode="trunc"), a.fmod(b), a * b + a, a >> b, a << b, a ^ ~b]
    expected += [a.minimum(b), a.div(7, rounding_mode="trunc"), (a * 0.3).to(kind)]
    assert torch.equal(out, torch.stack(expected))


@triton.jit
def matrices(A_ptr, B_ptr, out_ptr, N: tl.constexpr):
    at = tl.arange(0, N)[:, None] * N + tl.arange(0, N)[None, :]
    A, B = tl.load(A_ptr + at), tl.load(B_ptr + at)
    results = (
        tl.dot(A, B, input_precision="ieee"),
        A + tl.trans(B),
        tl.sum(A, 0)[None, :] + tl.max(B, 1)[:, None],
        tl.cumsum(A, 1) + tl.argmax(B, 1)[:, None] + tl.sum((A > 0).to(tl.int32)),
    )
    for k in tl.static_range(len(results)):
        tl.store(out_ptr + k * N * N + at, results[k])


@pytest.mark.parametrize(("size", "warps"), [(16, 1), (32, 4)])
def test_exchanges_among_threads(size, warps, dtype):
    A, B = random(2, size, size, dtype=dtype)
    out = A.new_empty(4, size, size)
    matrices[(1,)](A, B, out, size, num_warps=warps)
    scanned = A.cumsum(1) + B.argmax(1, keepdim=True) + (A > 0).sum()
    expected = [A @ B, A + B.T, A.sum(0) + B.amax(1, keepdim=True), scanned]
    torch.testing.assert_close(out, torch.stack(expected))


@triton.jit
def reverse(x_ptr, spare_ptr, BARRIER: tl.constexpr):
    at = tl.arange(0, 128)
    tl.store(spare_ptr + at, tl.load(x_ptr + at))
    if BARRIER:
        tl.debug_barrier()
    tl.store(x_ptr + at, tl.load(spare_ptr + 127 - at))


def line_of(kernel, text):
    (offset,) = (k for k, line in enumerate(kernel.raw_src) if text in line)
    return f"test_emulator.py:{kernel.fn.__code__.co_firstlineno + offset}"


def test_launches_and_instructions_are_counted(gpu):
    x = random(128)
    key = reverse[(1,)](x, torch.zeros(128), True, num_warps=4).hash
    assert torch.equal(x, random(128).flip(0))
    (launch,) = gpu.launches
    assert launch[1:4] == (1, 4, 4 * len(gpu.kernels[key].statements))  # It has no branch.
    assert gpu.kernels[key].profile()[f"kernels/{line_of(reverse, 'debug_barrier')}"] % 4 == 0


def test_a_race_between_warps_is_found_and_placed():
    place = line_of(reverse, "tl.store(spare_ptr")
    with pytest.raises(Fault, match=f"race between warps: a write after a read, at .*{place}"):
        reverse[(1,)](random(128), torch.zeros(128), False, num_warps=4)


@triton.jit
def copy(from_ptr, to_ptr, from_step, to_step):
    at = tl.arange(0, 32)
    values = tl.load(from_ptr + tl.program_id(0) * from_step + at)
    tl.store(to_ptr + tl.program_id(0) * to_step + at, values)


@pytest.mark.parametrize("kind", [torch.int8, torch.float32, torch.float64])
def test_races_between_programs_are_found(kind):
    x = torch.arange(1, 97).to(kind)
    with pytest.raises(Fault, match=r"between programs: two writes, .* in program 1"):
        copy[(2,)](x, torch.zeros_like(x), 32, 0)
    for source, target in [(x, x[32:]), (x[32:], x)]:
        x.copy_(torch.arange(1, 97))
        with pytest.raises(Fault, match="between programs: a read and a write"):
            copy[(2,)](source, target, 32, 32)


def test_an_overrun_is_found_even_inside_the_storage():
    x, out = random(2, 100)
    copy[(2,)](x[:64], out[:64], 32, 32)
    with pytest.raises(Fault, match=r"out of bounds, at .* in program 1 .* `ld.global"):
        copy[(2,)](x[:63], out, 32, 32)
    with pytest.raises(Fault, match=f"out of bounds, at .*{line_of(copy, 'tl.store')}"):
        copy[(2,)](x, out[32:], 32, -32)


@triton.jit
def promises_too_much(x_ptr, first):
    tl.store(x_ptr + tl.multiple_of(first + tl.arange(0, 128), 16), 1.0)


def test_a_misaligned_vector_is_found():
    with pytest.raises(Fault, match="misaligned"):
        promises_too_much[(1,)](torch.zeros(256), 3, num_warps=1)


@triton.jit
def spins(x_ptr):
    while tl.load(x_ptr) == 0:
        tl.store(x_ptr + 1, 1)


def test_an_endless_loop_ends(gpu, monkeypatch):
    monkeypatch.setattr(gpu, "most_instructions", 10**4)
    with pytest.raises(Fault, match="endless loop"):
        spins[(1,)](torch.zeros(2))


@pytest.fixture
def reloaded(gpu, monkeypatch):
    """Edit the code of the library's kernel for 32 variables, and run its check afresh."""
    from torchglasso._kernels.single_kernel.solve import kernel
    from torchglasso._lasso import first_use
    from torchglasso._lasso.engines.single_kernel import SingleKernel

    def check(edit):
        monkeypatch.setattr(gpu, "edit", edit)
        monkeypatch.setattr(gpu, "kernels", {})
        monkeypatch.setattr(first_use, "_passed", set())
        monkeypatch.setattr(kernel, "_compiled", {})
        monkeypatch.setattr(kernel, "kernel", type(kernel)(kernel.kernel.fn).kernel)
        return first_use.single_kernel_works(SingleKernel("dual_gradient"), torch.empty(0), 32)

    return check


def test_a_barrier_removed_from_the_library_is_missed(reloaded):
    def without_the_pivots_barrier(ptx):
        (barrier,) = re.findall(r"barrier\(\)\n\s+row, column", source := invert.src)
        line = invert.fn.__code__.co_firstlineno + source[: source.index(barrier)].count("\n") + 1
        edited, count = re.subn(rf"(\.loc\s+\d+ {line} .*\n\s*)bar\.sync\s+0;", r"\1", ptx)
        assert count
        return edited

    from torchglasso._kernels.single_kernel.block import invert

    with pytest.raises(Fault, match=r"race between warps.* at single_kernel/block.py:\d+"):
        reloaded(without_the_pivots_barrier)


def test_no_fallback_hides_an_unknown_opcode(reloaded):
    with pytest.raises(Fault, match=r"does not know `fma.rz.f32 .*, from \w+/\w+.py:\d+"):
        reloaded(lambda ptx: ptx.replace("fma.rn.f32", "fma.rz.f32"))
