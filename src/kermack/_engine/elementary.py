"""Logarithms and exponentials to within rounding, on all lanes at once.

LLVM would call the C library once for each lane, which costs more than a whole random draw.
"""

import math
from collections.abc import Sequence
from functools import reduce

from kermack._engine.ir import INT, REAL, Local, Value

_LOG_2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)  # the first has 32 bits


def series(x: Value, terms: Sequence[float]) -> Value:
    """terms[0] + terms[1] x + ..., as two halves that the processor can work on side by side."""
    square = x * x
    even, odd = (
        reduce(lambda value, term: value * square + term, half[-2::-1], x.like(half[-1]))
        for half in (terms[::2], terms[1::2])
    )
    return even + odd * x


def logarithm(x: Value) -> Value:
    """Of a positive normal number."""
    bits = x.cast("bitcast", INT) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    mantissa = ((bits & (2**52 - 1)) + 0x3FE6A09E667F3BCD).cast("bitcast", REAL)  # from 1/√2 to √2
    ratio = (mantissa - 1) / (mantissa + 1)
    tail = series(ratio * ratio, [2 / k for k in range(1, 21, 2)])
    return (fraction(bits >> 52) - (1 + 1023 * 2.0**-52)) * (2.0**52 * math.log(2)) + ratio * tail


def fraction(bits: Value) -> Value:
    """The number from 1 to 2 with these 52 bits. Few processors convert a vector of integers."""
    return (bits | bits.like(0x3FF0000000000000)).cast("bitcast", REAL)


def log1p(x: Value) -> Value:
    rounded = x + 1
    return logarithm(rounded) + (x - (rounded - 1)) / rounded


def exponential(x: Value) -> Value:
    """For x of 0 or less. Below -700 it gives its value there."""
    x = x.max(-700)
    shifted = x * (1 / math.log(2)) + (1.5 * 2.0**52 + 1023)  # its last bits are the power of two
    power = shifted - (1.5 * 2.0**52 + 1023)
    left = x - power * _LOG_2[0] - power * _LOG_2[1]
    scale = (shifted.cast("bitcast", INT) << 52).cast("bitcast", REAL)
    return series(left, [1 / math.factorial(k) for k in range(14)]) * scale


def leaving_chance(rate: Value) -> Value:
    """1 - exp(-rate), with all its digits however small the rate."""
    chance = Local(rate * series(-rate, [1 / math.factorial(k) for k in range(1, 13)]))
    with rate.function.when((rate > 0.25).any()):
        chance.set((rate > 0.25).choose(rate.like(1) - exponential(-rate), chance.get()))
    return chance.get()
