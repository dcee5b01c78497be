"""Counter-based normal random numbers that vectorise.

A draw is a pure function of a key and a counter, so a simulation gives the same result on any number of
threads or workers, and two simulations with one key share their noise. The bits come from Threefry-4x32 with
13 rounds (Salmon, Moraes, Dror and Shaw, 2011), which needs only 32-bit adds, rotations and xors. The
Box–Muller transform uses polynomials, because a call to the maths library would keep the loop scalar.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy import float32, int32, uint32, uint64

from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import prefer_full_width

BLOCK = 64
"""Normals are made in blocks of this many."""

_LANES = BLOCK // 4


class Stream(IntEnum):
    """What a fit draws random numbers for. The numbers fix what a seed gives, so they never change."""

    KICKS = 0
    RECORDS = 1
    BLOCKS = 2
    FORCED_PATHS = 3
    JOINT_DRAWS = 4
    SPREADS = 5
    WHOLE_RECORDS = 6
    PASSAGES = 7


def stream_key(seed: int, *path: int) -> np.uint64:
    """Derive the key of an independent stream from a seed and a path of non-negative integers."""
    for number in (seed, *path):
        if not isinstance(number, int | np.integer) or number < 0:
            raise DataError(f"random_seed must be a non-negative integer, not {number!r}.")
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(1, uint64)[0]


@jit()
def substream(key: np.uint64, index: int) -> np.uint64:
    """Derive the key of the stream numbered `index` under `key`.

    Called from Python, numba returns a plain `int`: wrap it in `np.uint64` before handing it to a kernel.
    """
    a, b, _, _ = _threefry(_low(index), _high(index), uint32(0), uint32(1), _low(key), _high(key))
    return uint64(a) | (uint64(b) << uint64(32))


@jit(fastmath={"contract"}, error_model="numpy")
def fill_normals(out: np.ndarray, key: np.uint64, counter: int) -> None:
    """Fill `out` with independent standard normals, whose tails reach 6.66.

    Parameters
    ----------
    out : float32 array, shape (n,)
        Contiguous, with n a multiple of `BLOCK`. A shorter array receives the start of a longer one.
    key : uint64
        The stream, from `stream_key` or `substream`.
    counter : int
        The step number, up to 64 bits.
    """
    prefer_full_width()
    if out.size % BLOCK:
        raise ValueError("The length of out must be a multiple of 64.")
    key0, key1, step0, step1 = _low(key), _high(key), _low(counter), _high(counter)
    words = out.view(uint32)
    for block in range(out.size // BLOCK):
        for lane in range(_LANES):
            at = uint64(block * BLOCK + lane)
            a, b, c, d = _threefry(uint32(block * _LANES + lane), step0, step1, uint32(0), key0, key1)
            words[at], words[at + uint64(_LANES)] = a, c
            words[at + uint64(2 * _LANES)], words[at + uint64(3 * _LANES)] = b, d
    # A pass of its own: the processor overlaps the iterations of two short loops better than of one long one.
    for block in range(out.size // BLOCK):
        for lane in range(2 * _LANES):
            first = uint64(block * BLOCK + lane)
            second = first + uint64(2 * _LANES)
            x, y = _box_muller(words[first], words[second])
            words[first], words[second] = _bits(x), _bits(y)


@intrinsic
def _bits(typing_context: Any, value: Any) -> Any:
    """Reinterpret a float32 as a uint32."""
    return types.uint32(types.float32), _reinterpret


@intrinsic
def _from_bits(typing_context: Any, value: Any) -> Any:
    """Reinterpret a uint32 as a float32."""
    return types.float32(types.uint32), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _rotate(typing_context: Any, value: Any, shift: Any) -> Any:
    """Rotate a uint32 left. Written with shifts, numba would widen it to 64 bits and halve the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, left = arguments
        return builder.or_(builder.shl(word, left), builder.lshr(word, builder.sub(left.type(32), left)))

    return types.uint32(types.uint32, types.uint32), generate


@njit
def _low(value: Any) -> Any:
    return uint32(uint64(value) & uint64(0xFFFFFFFF))


@njit
def _high(value: Any) -> Any:
    return uint32(uint64(value) >> uint64(32))


@njit(forceinline=True)
def _round(a: Any, b: Any, c: Any, d: Any, first: int, second: int) -> Any:
    a, c = uint32(a + b), uint32(c + d)
    return a, uint32(_rotate(d, second) ^ c), c, uint32(_rotate(b, first) ^ a)


@njit(forceinline=True)
def _threefry(a: Any, b: Any, c: Any, d: Any, key0: Any, key1: Any) -> Any:
    """Encrypt the counter (a, b, c, d) under the key (key0, key1, 0, 0)."""
    parity = uint32(0x1BD11BDA) ^ key0 ^ key1
    a, b, c, d = _round(uint32(a + key0), uint32(b + key1), c, d, 10, 26)
    a, b, c, d = _round(a, b, c, d, 11, 21)
    a, b, c, d = _round(a, b, c, d, 13, 27)
    a, b, c, d = _round(a, b, c, d, 23, 5)
    a, b, c, d = _round(uint32(a + key1), b, c, uint32(d + parity + uint32(1)), 6, 20)
    a, b, c, d = _round(a, b, c, d, 17, 11)
    a, b, c, d = _round(a, b, c, d, 25, 10)
    a, b, c, d = _round(a, b, c, d, 18, 20)
    a, b, c, d = _round(a, b, uint32(c + parity), uint32(d + key0 + uint32(2)), 10, 26)
    a, b, c, d = _round(a, b, c, d, 11, 21)
    a, b, c, d = _round(a, b, c, d, 13, 27)
    a, b, c, d = _round(a, b, c, d, 23, 5)
    a, b, c, d = _round(a, uint32(b + parity), uint32(c + key0), uint32(d + key1 + uint32(3)), 6, 20)
    return a, d, c, b


@njit(forceinline=True, fastmath={"contract"}, error_model="numpy")
def _box_muller(radial: Any, angular: Any) -> Any:
    """Turn two random words into √(−2 log u) (cos φ, sin φ)."""
    # u = m 2^e with m in [√½, √2), and log m = 2 artanh((m − 1) / (m + 1)).
    u = _bits((float32(int32(radial >> uint32(1))) + float32(0.5)) * float32(2.0**-31))
    exponent = int32(int32(u - uint32(0x3F3504F3)) >> 23)
    m = _from_bits(uint32(u - uint32(exponent << 23)))
    s = (m - float32(1)) / (m + float32(1))
    s2 = s * s
    series = float32(4) + s2 * (float32(4 / 3) + s2 * (float32(4 / 5) + s2 * float32(4 / 7)))
    radius = np.sqrt(float32(exponent) * float32(-1.3862943611198906) - s * series)

    # φ − π/4 is uniform on (−π/4, π/4), which gives the first quadrant; the two lowest bits give the signs.
    x = (float32(int32(int32(angular) >> 2)) + float32(0.5)) * float32(np.pi / 2**31)
    x2 = x * x
    sin = x + x * x2 * (float32(-1 / 6) + x2 * (float32(1 / 120) + x2 * float32(-1 / 5040)))
    cos = float32(1) + x2 * (
        float32(-1 / 2) + x2 * (float32(1 / 24) + x2 * (float32(-1 / 720) + x2 * float32(1 / 40320)))
    )
    scale = radius * float32(0.5**0.5)
    first = uint32(_bits(scale * (cos - sin)) ^ uint32(angular << uint32(31)))
    second = uint32(_bits(scale * (cos + sin)) ^ uint32((angular >> uint32(1)) << uint32(31)))
    return _from_bits(first), _from_bits(second)
