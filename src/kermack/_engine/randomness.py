"""Random numbers as generated code: xoshiro256++, and exact binomial draws for any size of count."""

import math
from functools import reduce

import numpy as np

from kermack._engine.ir import INT, POINTER, REAL, Function, Local, Loop, Memory, Module, Value
from kermack._language.graph import Array

MANY = 1e15  # trials that make a binomial draw a Poisson one, to within rounding


def streams(key: int, draws: Array) -> Array:
    """Four words of state for each draw, by SplitMix64 from the key and the draw's number alone."""
    counters = draws.astype(np.uint64)[:, None] * np.uint64(4) + np.arange(1, 5, dtype=np.uint64)
    words = counters * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


def uniform(words: Memory) -> Value:
    """Strictly between 0 and 1."""
    a, b, c, d = (words[i] for i in range(4))
    result = (a + d).rotated(23) + a
    c, d = c ^ a, d ^ b
    words[0], words[1], words[2], words[3] = a ^ d, b ^ c, c ^ (b << 17), d.rotated(45)
    return ((result >> 12).cast("sitofp", REAL) + 0.5) * 2.0**-52


def logarithm(x: Value) -> Value:
    """Of a positive normal number, to within rounding, without the cost of a call."""
    bits = x.cast("bitcast", INT) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    mantissa = ((bits & (2**52 - 1)) + 0x3FE6A09E667F3BCD).cast("bitcast", REAL)  # from 1/√2 to √2
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    fourth = square * square
    even, odd = (
        reduce(lambda value, k: value * fourth + 2 / k, range(last - 4, 0, -4), x.like(2 / last))
        for last in (17, 19)
    )
    return ((bits >> 52) - 1023).cast("sitofp", REAL) * math.log(2) + ratio * (even + odd * square)


def leaving_chance(rate: Value) -> Value:
    """1 - exp(-rate). Its series is exact to rounding for the usual small rate, and far quicker."""
    square = rate * rate
    even, odd = (
        reduce(
            lambda value, k: value * square + 1 / math.factorial(k),
            range(last - 2, 0, -2),
            rate.like(1 / math.factorial(last)),
        )
        for last in (12, 13)
    )
    chance = Local(odd * rate - even * square)
    with rate.function.when(rate > 0.25):
        chance.set(-(-rate).library("expm1"))
    return chance.get()


def emit_binomial(module: Module) -> Function:
    """(words, trials, chance): by inversion for a small mean, and else by Hörmann's (1993) BTRS."""
    function = module.function("binomial", [POINTER, REAL, REAL], REAL)
    function.attributes += " alwaysinline"
    words, (trials, chance) = Memory(function.arguments[0], INT), function.arguments[1:]
    p = chance.min(chance.like(1) - chance).max(0)
    count = Local(trials.like(0))
    small = trials * p < 12
    with function.when(small):
        _invert(words, trials, p, count)
    with function.when(~small):
        _reject(words, trials, p, count)
    return function.finish((chance > 0.5).choose(trials - count.get(), count.get()))


def _invert(words: Memory, n: Value, p: Value, count: Local) -> None:
    function, left = n.function, Local(uniform(words))
    # The chance of none is at least 1 - np, which settles most draws with a tiny mean.
    with function.when(left.get() > n.like(1) - n * p):
        odds, mass = p / (n.like(1) - p), Local((n * (-p).library("log1p")).math("exp"))
        with function.repeat() as loop:
            k = count.get()
            loop.only_while((left.get() > mass.get()) & (k < n.min(200)))
            left.set(left.get() - mass.get())
            mass.set(mass.get() * (odds * (n - k) / (k + 1)))
            count.set(k + 1)


def _reject(words: Memory, n: Value, p: Value, count: Local) -> None:
    function, one = n.function, n.like(1)
    spread = (n * p * (one - p)).math("sqrt")
    b = spread * 2.53 + 1.15
    a, centre = b * 0.0248 + p * 0.01 - 0.0873, n * p + 0.5
    with function.repeat() as loop:
        u, v = uniform(words) - 0.5, uniform(words)
        edge = one * 0.5 - abs(u)
        k = ((a * 2 / edge + b) * u + centre).math("floor")
        count.set(k)
        loop.only_while((edge < 0.07) | (v * b > b * 0.92 - 4.2))
        with function.when((k >= 0) & (k <= n)):
            mode = ((n + 1) * p).math("floor")
            hat = v * (one * 5.1 / b + 2.83) * spread / (a / (edge * edge) + b)
            height, gap, variance = logarithm(hat), abs(k - mode), spread * spread
            # Kachitvichyanukul and Schmeiser's (1988) bounds settle nearly every case cheaply.
            middle = gap * gap / variance * -0.5
            reach = gap / variance * (((gap * (1 / 3) + 0.625) * gap + 1 / 6) / variance + 0.5)
            bounded = gap < variance * 0.5 - 1
            loop.only_while(~(bounded & (height < middle - reach)))
            _test(loop, ~(bounded & (height > middle + reach)), height, n, p, k, mode)


def _test(
    loop: Loop, needed: Value, height: Value, n: Value, p: Value, k: Value, mode: Value
) -> None:
    one = n.like(1)
    with n.function.when(needed):
        # The log of the chance of k over that of the mode, from Stirling's series.
        bound = (
            (mode + 0.5) * ((mode + 1) * (one - p) / (p * (n - mode + 1))).math("log")
            + (n + 1) * ((k - mode) / (n - k + 1)).library("log1p")
            + (k + 0.5) * (p * (n - k + 1) / ((one - p) * (k + 1))).math("log")
            + (_stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k))
        )
        loop.only_while(height > bound)


def _stirling(k: Value) -> Value:
    """What Stirling's formula leaves out of log k!."""
    inverse = k.like(1) / (k + 1)
    square = inverse * inverse
    tail = ((square * (square * (-1 / 1680) + 1 / 1260) - 1 / 360) * square + 1 / 12) * inverse
    for small in range(4):
        exact = math.lgamma(small + 1) - (small + 0.5) * math.log(small + 1) + small + 1
        tail = k.equals(small).choose(exact - math.log(2 * math.pi) / 2, tail)
    return tail
