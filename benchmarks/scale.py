"""Ten times the regions: in a run with commuting, in compiling it, and in a fit by region."""

import os
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import kermack as km
from benchmarks.harness import Contender, race

FLOWS = {"onset": "E -> I : E / 3", "recovery": "I -> R : I / 5"}
SIZES = {"S": 1e4, "E": 0, "I": 1, "R": 0}


def links(regions, folder):
    rng, path = np.random.default_rng(0), Path(folder) / f"links{regions}.csv"
    rows = [
        (i, j % regions, 0.01 if j != i else 0.91)
        for i in range(regions)
        for j in [i, *(i + rng.choice(np.arange(1, regions), 9, False))]
    ]
    pd.DataFrame(rows, columns=["to", "from", "share"]).to_csv(path, index=False)
    return {"over": ["region", "region"], "file": path, "by": {"region": ["to", "from"]}}


def commuting(regions, folder, days=365):
    return km.Model(
        time={"duration": days},
        strata={"age": list(range(16)), "region": list(range(regions))},
        compartments=SIZES,
        parameters={
            "C": {
                "over": ["age", "age"],
                "value": np.random.default_rng(0).uniform(0, 1, (16, 16)),
            },
            "M": links(regions, folder),
        },
        flows={"infection": "S -> E : 0.05 * S * C @ M @ (I / N)"} | FLOWS,
    )


def by_region(regions, folder, force):
    observe = {
        "model": "infection",
        "noise": "poisson",
        "kind": "new",
        "time": "time",
        "column": "value",
        "by": {"region": "region"},
    }
    model = km.Model(
        time={"duration": 100, "every": 2},
        strata={"region": list(range(regions))},
        compartments=SIZES,
        parameters={
            "beta": {"over": "region", "value": 0.5, "fit": [0.1, 2]},
            "M": links(regions, folder),
        },
        flows={"infection": f"S -> E : beta * S * {force}"} | FLOWS,
        observe={"cases": observe},
    )
    rng = np.random.default_rng(0)
    data = (
        model.set(beta=rng.uniform(0.4, 0.6, regions))
        .simulate(outputs="infection")
        .to_pandas()
        .query("time > 0")
    )
    return model.using(data.assign(value=rng.poisson(data["value"])))


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["KERMACK_CACHE"], contenders = folder, []
        for regions in 100, 1000:
            model, brief, seconds = commuting(regions, folder), commuting(regions, folder, 1), []
            for _ in range(2):
                began = time.perf_counter()
                brief.simulate(outputs="I")
                seconds.append(time.perf_counter() - began)
            tracemalloc.start()
            model.simulate(outputs="I")
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            note = f"{memory / 1e6:.0f} MB; compiled in {seconds[0] - seconds[1]:.2f} s"
            contenders.append(
                Contender(f"{regions} regions", lambda m=model: m.simulate(outputs="I"), note=note)
            )
        race("16 ages by region; the target is 12x at most", "a run", contenders, 3)
        joined = "M @ (I / N)"
        for title, force, starts in (
            ("apart", "I / N", 8),
            ("joined", joined, 8),
            ("joined", joined, 1),
        ):
            models = {n: by_region(n, folder, force) for n in (40, 400)}
            fits = [
                Contender(f"{n} regions", partial(m.fit, starts=starts, threads=1))
                for n, m in models.items()
            ]
            race(
                f"A parameter for each region, {title}, starts={starts}; the square is 100x",
                "a fit",
                fits,
                1,
            )
        del os.environ["KERMACK_CACHE"]
