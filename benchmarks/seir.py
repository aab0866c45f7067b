"""8,192 draws of an SEIR model, daily for a year, beside SciPy's odeint."""

import numpy as np
from scipy.integrate import odeint

import kermack as km
from benchmarks.harness import Contender, loosest, race

DRAWS, CHECKED, ALLOWED = 8192, 64, 3e-6
TIMES = np.arange(366.0)
NAMES = ["S", "E", "I", "R"]


def model(tolerance: float) -> km.Model:
    return km.Model(
        time={"duration": 365},
        compartments={"S": 999_990, "E": 0, "I": 10, "R": 0},
        parameters={"R0": {"prior": "uniform(1.5, 4)"}},
        derived={"drawn": "R0"},
        flows={
            "infection": "S -> E : R0 / 5 * S * I / N",
            "onset": "E -> I : E / 3",
            "recovery": "I -> R : I / 5",
        },
        solver={"relative_tolerance": tolerance, "absolute_tolerance": tolerance},
    )


def rates(y, t, beta):
    S, E, I, R = y.tolist()
    new = beta * S * I / (S + E + I + R)
    return -new, new - E / 3, E / 3 - I / 5, I / 5


def main() -> None:
    R0 = model(1e-6).simulate(draws=CHECKED, outputs=["drawn"])["drawn"][:, 0]

    def scipy(tolerance: float) -> np.ndarray:
        start = [999_990, 0, 10, 0]
        return np.array(
            [
                odeint(rates, start, TIMES, (r / 5,), rtol=tolerance, atol=tolerance)
                for r in R0.tolist()
            ]
        )

    def kermack(tolerance: float) -> np.ndarray:
        runs = model(tolerance).simulate(draws=CHECKED)
        return np.stack([runs[name] for name in NAMES], -1)

    truth = scipy(1e-13)

    def error(found: np.ndarray) -> float:
        return (np.abs(found - truth).max(1) / truth.max(1)).max()

    ours, theirs = (loosest(lambda t, f=f: error(f(t)), ALLOWED) for f in (kermack, scipy))
    tuned = model(ours[0])
    note = "tolerance {:.0e}, error {:.1e} of the peak"
    contenders = [
        Contender(
            "Kermack",
            lambda: tuned.simulate(draws=DRAWS, threads=1, outputs=NAMES),
            DRAWS,
            note.format(*ours),
        ),
        Contender("SciPy odeint", lambda: scipy(theirs[0]), CHECKED, note.format(*theirs), 80),
    ]
    race("SEIR ensemble, one thread", "a draw", contenders, 9)
