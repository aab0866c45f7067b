"""The Italian model's 28 parameters from one start, beside SciPy, diffrax and CasADi.

Set ITALY to the Protezione Civile's regional file. Every peer uses SciPy's least_squares.
"""

import os
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import kermack as km
from benchmarks.harness import Contender, race

TOLERANCE = 1e-6
PHASES = list(pairwise([0, 16, 27, 61, 91]))
START = np.array([*np.repeat([0.5, 0.3, 0.05, 0.1, 0.1, 0.01], 4), 0.15, 0.05, 0.05, 0.2])
HIGH = np.array([3] * 4 + [1] * 24)
COLUMNS = ["isolamento_domiciliare", "ricoverati_con_sintomi", "terapia_intensiva", "deceduti"]
OBSERVED = np.zeros((4, 15))
OBSERVED[0, 6:11] = OBSERVED[1, 11] = OBSERVED[2, 12] = OBSERVED[3, 13] = 1


def rates(y, p):
    S, P, I, H, K, R = (
        y[0],
        [y[i] for i in range(1, 6)],
        [y[i] for i in range(6, 11)],
        y[11],
        y[12],
        y[14],
    )
    beta, kappa, gamma, theta_H, theta_K, beta_H, alpha, alpha_H, alpha_K, c = (
        p[i] for i in range(10)
    )
    new = S * (beta * (sum(P) + c * sum(I)) + beta_H * H) / 9597086
    into_P, into_I = (
        [new, *(5 * (kappa + alpha) * x for x in P)],
        [5 * kappa * P[4], *(5 * alpha * x for x in I)],
    )
    return [
        0.0066 * R - new,
        *(a - b for a, b in pairwise(into_P)),
        *(a - b - theta_H * x for (a, b), x in zip(pairwise(into_I), I, strict=True)),
        theta_H * sum(I) - (theta_K + alpha_H) * H,
        theta_K * H - (alpha_K + gamma) * K,
        gamma * K,
        5 * alpha * (P[4] + I[4]) + alpha_H * H + alpha_K * K - 0.0066 * R,
    ]


def of_phase(phase):
    return [*range(phase, 24, 4), *range(24, 28)]


def scipy_path(start):
    def path(x):
        rows = [start]
        for phase, (first, last) in enumerate(PHASES):
            p, days = x[of_phase(phase)].tolist(), np.arange(first + 1, last + 1)
            rows += list(
                solve_ivp(
                    lambda t, y, p=p: rates(y.tolist(), p),
                    (first, last),
                    rows[-1],
                    t_eval=days,
                    rtol=TOLERANCE,
                    atol=TOLERANCE,
                ).y.T
            )
        return (np.array(rows) @ OBSERVED.T).ravel()

    return path, None


def diffrax_path(start):
    import diffrax
    import jax
    import jax.numpy as jnp

    term, control = (
        diffrax.ODETerm(lambda t, y, p: jnp.array(rates(y, p))),
        diffrax.PIDController(TOLERANCE, TOLERANCE),
    )

    def path(x):
        rows = [jnp.array(start)[None]]
        for phase, (first, last) in enumerate(PHASES):
            options = {
                "saveat": diffrax.SaveAt(ts=np.arange(first + 1.0, last + 1)),
                "adjoint": diffrax.ForwardMode(),
                "stepsize_controller": control,
            }
            rows.append(
                diffrax.diffeqsolve(
                    term,
                    diffrax.Tsit5(),
                    first,
                    last,
                    None,
                    rows[-1][-1],
                    x[np.array(of_phase(phase))],
                    **options,
                ).ys
            )
        return (jnp.vstack(rows) @ OBSERVED.T).ravel()

    return jax.jit(path), jax.jit(jax.jacfwd(path))


def casadi_path(start):
    import casadi

    y, p, x = casadi.SX.sym("y", 15), casadi.SX.sym("p", 10), casadi.MX.sym("x", 28)
    system, columns = (
        {"x": y, "p": p, "ode": casadi.vertcat(*rates(y, p))},
        [casadi.MX(casadi.DM(start))],
    )
    for phase, (first, last) in enumerate(PHASES):
        solver = casadi.integrator(
            "phase",
            "cvodes",
            system,
            first,
            list(range(first + 1, last + 1)),
            {"reltol": TOLERANCE, "abstol": TOLERANCE},
        )
        columns.append(solver(x0=columns[-1][:, -1], p=x[of_phase(phase)])["xf"])
    flat = casadi.vec(casadi.DM(OBSERVED) @ casadi.horzcat(*columns))
    path, slopes = (
        casadi.Function("path", [x], [flat]),
        casadi.Function("slopes", [x], [casadi.jacobian(flat, x)]),
    )
    return lambda x: path(x).full().ravel(), lambda x: slopes(x).full()


def main():
    if "ITALY" not in os.environ:
        print("\nThe Italian fit needs ITALY, the path of dpc-covid19-ita-regioni.csv.")
        return
    frame = pd.read_csv(os.environ["ITALY"]).query(
        "denominazione_regione == 'Lombardia' and '2020-03' < data < '2020-06'"
    )
    data = frame[COLUMNS].to_numpy(float)
    I, H, K, D = data[0]
    start = np.array([9597086 - 6 * I - H - K - D, *[I] * 5, *[I / 5] * 5, H, K, D, 0])
    root = np.sqrt(np.maximum(data.ravel(), 1))

    def peer(name, build, target):
        path, slopes = build(start)
        jacobian = (lambda x: np.asarray(slopes(x)) / root[:, None]) if slopes else "2-point"

        def run():
            found = least_squares(
                lambda x: (np.asarray(path(x)) - data.ravel()) / root, START, jacobian, (0, HIGH)
            )
            contender.note = f"loss {2 * found.cost:,.1f}"

        contender = Contender(name, run, target=target)
        return contender

    tables = tomllib.loads(
        (Path(__file__).parent.parent / "examples/italy.toml").read_text("utf-8")
    )
    model = km.Model(**tables, solver={"relative_tolerance": TOLERANCE}).using(frame)
    ours = Contender(
        "Kermack",
        lambda: model.fit(starts=1, threads=1),
        note=f"loss {model.fit(starts=1).loss:,.1f}",
    )
    race(
        "The Italian fit",
        "a fit",
        [ours, peer("diffrax, jacfwd", diffrax_path, 5), peer("CasADi, CVODES", casadi_path, 5)],
        3,
    )
    # One SciPy fit takes a minute, so many of ours make the round a fairer sample of the machine.
    many = Contender("Kermack", lambda: [ours.run() for _ in range(50)], 50, ours.note)
    race("The same", "a fit", [many, peer("SciPy solve_ivp", scipy_path, 500)], 3, warm=False)
