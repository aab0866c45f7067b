"""Timing contenders in turn, so that a machine whose speed drifts treats them alike."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Contender:
    """`run` does `units` of work. Its first call, which may compile, is timed apart."""

    name: str
    run: Callable[[], object]
    units: float = 1
    note: str = ""
    target: float | None = None  # how many times as long as Kermack it should take


def _seconds(contender: Contender) -> float:
    began = time.perf_counter()
    contender.run()
    return (time.perf_counter() - began) / contender.units


def race(
    title: str, unit: str, contenders: list[Contender], rounds: int = 5, warm: bool = True
) -> None:
    """Print each contender's median time, and the median of its ratios to the first."""
    for contender in contenders if warm else []:
        contender.run()
    times = [[_seconds(contender) for contender in contenders] for _ in range(rounds)]
    print(f"\n{title}")
    for i, contender in enumerate(contenders):
        seconds = statistics.median(row[i] for row in times)
        ratio = statistics.median(row[i] / row[0] for row in times)
        scale, suffix = next(
            s
            for s in [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]
            if seconds >= s[0] or s[1] == "ns"
        )
        verdict = ""
        if contender.target:
            verdict = (
                f"target {contender.target:g}x {'met' if ratio >= contender.target else 'MISSED'}; "
            )
        timing = f"{seconds / scale:8.1f} {suffix:<2} {unit}{ratio:9.2f}x"
        print(f"  {contender.name:<26}{timing}  {verdict}{contender.note}", flush=True)


def loosest(errors: Callable[[float], float], allowed: float) -> tuple[float, float]:
    """The loosest tolerance whose error is allowed, to an eighth of a decade, and that error."""
    power = next(half / 2 for half in range(6, 25) if errors(10 ** (-half / 2)) <= allowed)
    for step in 0.25, 0.125:
        power -= step * (errors(10 ** (step - power)) <= allowed)
    return 10**-power, errors(10**-power)
