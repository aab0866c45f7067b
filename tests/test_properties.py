"""What must hold for any model, tried on random ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kermack as km

NAMES = ["S", "E", "I", "R"]
RATES = [
    "{k} * {source}",
    "{k} * {source} * {other} / N",
    "{k} * {source} * (1 + sin(t))",
    "{k} * N / 20",
]


@st.composite
def closed_models(draw):
    """Every rate scales with the population, and nobody enters or leaves."""
    number = st.floats(0.01, 1)
    flows, parameters = {}, {}
    for i in range(draw(st.integers(1, 5))):
        source, target, other, _ = draw(st.permutations(NAMES))
        parameters[f"k{i}"] = draw(number)
        kinds = RATES if i == 1 else RATES[:3]
        rate = draw(st.sampled_from(kinds)).format(k=f"k{i}", source=source, other=other)
        flows[f"f{i}"] = f"{source} -> {target} : {rate}"
    interventions = {
        "window": {"start": 10 * draw(number), "end": 12, "multiply": {"k0": draw(number)}},
        "other": {"start": 10 * draw(number), "set": {"k0": draw(number)}},
        "pulse": {"start": 2, "every": 3, "move": {"S -> R": draw(number)}},
        "second": {"start": 5, "move": {"R -> E": draw(number)}},
    }
    return {
        "time": {"duration": 20},
        "compartments": {name: draw(st.sampled_from([0, 1, 500, 1e6])) for name in NAMES[1:]}
        | {"S": 1000},
        "parameters": parameters,
        "flows": flows,
        "stages": {flows["f0"][0]: {"n": draw(st.integers(1, 4)), "clock": "f0"}},
        "interventions": {
            name: interventions[name]
            for name in draw(st.sets(st.sampled_from(sorted(interventions))))
        },
    }


def sizes(tables):
    run = km.Model(**tables).simulate()
    return np.array([run[name] for name in NAMES])


@given(closed_models())
def test_people_are_conserved_and_never_negative(tables):
    found = sizes(tables)
    assert_allclose(found.sum(0), sum(tables["compartments"].values()), rtol=1e-10)
    assert found.min() >= 0


@given(closed_models(), st.randoms())
def test_the_order_of_any_table_changes_no_digit(tables, random):
    def shuffled(table):
        if not isinstance(table, dict):
            return table
        return {key: shuffled(table[key]) for key in random.sample(sorted(table), len(table))}

    assert_array_equal(sizes(shuffled(tables)), sizes(tables))


@given(closed_models(), st.sampled_from([4, 10, 50]))
def test_the_output_spacing_changes_nothing(tables, parts):
    coarse = km.Model(**tables).simulate()
    fine = km.Model(**tables | {"time": {"duration": 20, "every": 1 / parts}}).simulate()
    assert_array_equal(fine["I"][::parts], coarse["I"])
    assert_allclose(
        fine["f0"][1:].reshape(20, parts).sum(1), coarse["f0"][1:], rtol=1e-9, atol=1e-12
    )


@given(closed_models(), st.floats(0.05, 0.95))
def test_splitting_into_identical_strata_changes_nothing(tables, share):
    mixing = {"over": ["group", "group"], "value": [[0.3, 0.7], [0.6, 0.4]]}
    split = tables | {
        "strata": {"group": ["a", "b"], "half": ["x", "y"]},
        "parameters": tables["parameters"]
        | {"share": {"over": "group", "value": [share, 1 - share]}, "C": mixing},
        "compartments": {
            name: f"{size} * share / 2" for name, size in tables["compartments"].items()
        },
        "flows": {
            name: text.replace("* I / N", "* C @ (I / N)") for name, text in tables["flows"].items()
        },
    }
    whole = sizes(tables)
    assert_allclose(sizes(split).sum((2, 3)), whole, rtol=1e-5, atol=1e-8 * whole.max())
