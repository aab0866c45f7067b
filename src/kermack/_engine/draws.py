"""Random streams, and draws from the priors.

Each stream is keyed by the seed and a name, and is read in order of draw. So draw k depends on
neither the number of draws, the threads, nor the other parameters in the file.
"""

import hashlib

import numpy as np

from kermack._language.description import Description
from kermack._language.graph import Array, Node


def stream(seed: int, name: str) -> np.random.Generator:
    key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
    return np.random.default_rng([seed, key])


def draw_priors(
    description: Description, draws: int, seed: int, fitted: bool = False
) -> dict[Node, Array]:
    """Values by draw for each parameter that has a prior; once `fitted`, only for those not free."""
    values = {}
    for name, parameter in description.parameters.items():
        chosen = parameter.drawn & ~parameter.free if fitted else parameter.drawn
        if parameter.prior and chosen.any():
            shares = stream(seed, f"prior of {name}").random((draws, *chosen.shape))
            drawn = parameter.prior.quantile(shares.clip(1e-17))
            values[parameter.node] = np.where(chosen, drawn, parameter.values)
    return values
