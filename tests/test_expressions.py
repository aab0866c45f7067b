import math

import numpy as np
import pytest
from models import model
from scipy import stats

import kermack as km
from kermack._language.priors import Prior

VALUES = {
    "1 + 2 * 3 - 4 / 8": 6.5,
    "2 ^ 3 ^ 2": 512,
    "10 + -2 ^ 2": 6,
    "2 ** -1": 0.5,
    "8 / 4 / 2": 1,
    "1_000 + .5e1 + 2.": 1007,
    "min(3, a, 5) + max(a, 7)": 9,
    "exp(log(a)) + sqrt(abs(-9))": 5,
    "sin(pi / 2) + cos(0) + tanh(1)": 2 + math.tanh(1),
    "mod(-1, 7) + floor(2.7)": 8,
    "(a > 1) + (a >= 2) + (a < 2) + (a == 2) + (a != 2)": 3,
    "1 < a < 3": 1,
    "if(a > 1 and not a > 5 or a == 0, 4, 5)": 4,
    "4 if a > 3 else 5 if a > 1 else 6": 5,
}


@pytest.mark.parametrize(("text", "value"), VALUES.items())
def test_compiled_and_interpreted_values_agree_with_arithmetic(text, value):
    tables = {"parameters": {"a": 2}, "derived": {"x": text}}
    run = model([f"-> X : {text}"], duration=1, X=0, **tables).simulate(outputs=["X", "x"])
    assert run["X"][-1] == pytest.approx(value, rel=1e-12)
    assert run["x"][-1] == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["lambda", "pi", "t", "N", "exp", "min", "if", "not", "and", "β", "self"]
)
def test_any_identifier_is_a_name(name):
    run = (
        model([f"-> X : 2 * {name}"], duration=1, X=0, parameters={name: 1})
        .set({name: 3})
        .simulate()
    )
    assert run["X"][-1] == pytest.approx(6)


def test_a_flow_may_share_a_name_with_its_rate():
    run = model({"recovery": "I -> : recovery * I"}, I=1, parameters={"recovery": 0.5}).simulate()
    assert run["recovery"].sum() == pytest.approx(1 - math.exp(-5))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "a.real",
        "[1][0]",
        "a; a",
        "lambda: 1",
        "2 a",
        "",
        "(a",
        "a = 1",
        "(" * 51 + "a" + ")" * 51,
        "-" * 5000 + "a",
        "a + " * 20_000 + "a",
        "1e999",
        "1 if a else " * 2000 + "1",
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(km.KermackError):
        model([f"-> X : {text}"], X=0, parameters={"a": 1})


def test_a_long_sum_is_not_nesting():
    run = model(
        ["-> X : " + " + ".join(["a"] * 3000)], duration=1, X=0, parameters={"a": 1}
    ).simulate()
    assert run["X"][-1] == pytest.approx(3000)


PRIORS = [
    ("normal", (2, 1), stats.norm(2, 1)),
    ("normal", (-9, 1), stats.norm(-9, 1)),
    ("exponential", (5,), stats.expon(scale=0.2)),
    ("beta", (2, 3, 0, 4), stats.beta(2, 3, 0, 4)),
    ("uniform", (0, 2), stats.uniform(0, 2)),
    ("lognormal", (0.3, 0.6), stats.lognorm(0.6, scale=math.exp(0.3))),
    ("gamma", (3, 2), stats.gamma(3, scale=0.5)),
    ("gamma", (2, 90), stats.gamma(2, scale=1 / 90)),
]


@pytest.mark.parametrize("bounds", [(-math.inf, math.inf), (0.5, 3)])
@pytest.mark.parametrize(("family", "arguments", "known"), PRIORS)
def test_priors_match_scipy_when_cut_at_bounds(family, arguments, known, bounds):
    prior, shares = Prior.of(family, arguments, *bounds), np.array([0.01, 0.3, 0.9])
    first, last = known.sf(bounds)
    values = prior.quantile(shares)
    assert values == pytest.approx(known.isf(first + shares * (last - first)), rel=1e-8)
    penalty, slope, curvature = prior.penalty(values)
    assert np.diff(penalty) == pytest.approx(-np.diff(known.logpdf(values)), abs=1e-9)
    above, below = prior.penalty(values + 1e-7), prior.penalty(values - 1e-7)
    assert slope == pytest.approx((above[0] - below[0]) / 2e-7, rel=1e-5, abs=1e-6)
    assert curvature == pytest.approx((above[1] - below[1]) / 2e-7, rel=1e-5, abs=1e-6)


def test_draws_follow_their_prior_unless_pinned_or_switched_off():
    uncertain = model(
        ["-> X : a"], duration=1, X=0, parameters={"a": {"value": 1, "prior": "gamma(3, 2)"}}
    )
    drawn = uncertain.simulate(draws=5000, seed=1)["X"][:, -1]
    assert stats.kstest(drawn, stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert uncertain.set(a=2).simulate(draws=3)["X"][:, -1] == pytest.approx(2)
    assert uncertain.simulate(draws=3, priors=False)["X"][:, -1] == pytest.approx(1)
