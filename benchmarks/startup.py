"""From an edited file to the answer, as a whole process, beside a SciPy script."""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Contender, race

MODEL = """format = 1
time = {{ duration = 200 }}
compartments = {{ S = 9990, I = 10, R = 0 }}
flows = {{ infection = "S -> I : {beta} * S * I / N", recovery = "I -> R : I / 5" }}
"""
SCRIPT = """
import pandas
from scipy.integrate import solve_ivp
def rates(t, y):
    return [-4e-5 * y[0] * y[1], 4e-5 * y[0] * y[1] - y[1] / 5, y[1] / 5]
print(pandas.DataFrame(solve_ivp(rates, (0, 200), [9990, 10, 0], t_eval=range(201), rtol=1e-8).y.T).max())
"""


def main():
    def run(*arguments):
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml"

        def ours():
            # A new number in a flow is new code, so nothing comes from the cache.
            path.write_text(MODEL.format(beta=random.uniform(0.3, 0.5)))
            run("-m", "kermack", "simulate", path)

        race(
            "Edit to answer",
            "a run",
            [
                Contender("Kermack", ours),
                Contender("SciPy script", lambda: run("-c", SCRIPT), target=1),
            ],
        )
