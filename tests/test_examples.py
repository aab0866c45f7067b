"""The worked examples, on the public files that their users are told to pass."""

import numpy as np
import pytest
from conftest import ROOT
from scipy import optimize

import kermack as km

EXAMPLES = ROOT / "examples"


def test_italy_as_a_nation(shared):
    national = km.load(EXAMPLES / "italy.toml").set(population=59210972)
    fit = national.fit(
        shared / "data/italy/dpc-nazionale-2020H1.csv",
        where={"denominazione_regione": None},
        starts=1,
    )
    assert 0.7 * 21873.8 < fit.loss < 1.005 * 21873.8
    assert fit.undetermined


def test_priors_give_italy_credible_stays(shared):
    fit = km.load(EXAMPLES / "italy-priors.toml").fit(
        shared / "data/italy/dpc-regioni-2020H1.csv", starts=1
    )
    stays = [found["estimate"] for name, found in fit.derived.items() if name.startswith("days")]
    assert fit.converged and min(stays) > 2 and max(stays) < 30
    assert fit.derived["R0[uncontrolled]"]["lower"] > 1 > fit.derived["R0[easing]"]["upper"]


@pytest.mark.parametrize("name", ["h1n1-2013", "h3-2013", "h1n1-2014", "h3-2014"])
def test_krnels_fits_are_no_worse_than_scipys(name, request):
    data = None
    if "2014" in name:
        data = (
            request.getfixturevalue("shared")
            / "data/cdc_fluview/WHO_NREVSS_Combined_prior_to_2015_16.csv"
        )
    model = km.load(EXAMPLES / "krnel" / f"{name}.toml")
    fit, tested = model.fit(data), float(model._description.parameters["tested"].values)
    most = model._description.parameters["beta"].bounds[1]
    cases = fit._frames()["fit"]["observed"].to_numpy()

    def residuals(x):
        S, I, path = tested - cases[0], cases[0], []
        for _ in cases:
            path.append(I)
            S, I = (
                S - x[0] * S * I / tested + x[2] * (tested - S),
                I * (1 + x[0] * S / tested - x[1] - x[2]),
            )
            S, I = np.clip([S, I], -1e9, 1e9)
        return np.array(path) - cases

    ours = [found["estimate"] for found in fit.parameters.values()]
    assert fit.loss == pytest.approx(np.sum(residuals(ours) ** 2), rel=1e-8)
    for start in ours, [3.5, 3.1, 0.02], [5.25, 5.1, 0], [1.5, 0.49, 0.99], [13.6, 13.1, 0.05]:
        assert fit.loss <= 2 * optimize.least_squares(
            residuals, np.minimum(start, most), bounds=(0, [most, most, 1])
        ).cost * (1 + 1e-6)
    assert len(list(fit.compare(draws=0))) == 7
