"""Everything that can be verified of a model without running it."""

from typing import Any

import numpy as np

from kermack._analysis.slips import standing_cautions
from kermack._engine.diagnosis import check_start
from kermack._facade.model import Model
from kermack._language.infection import find_infection
from kermack._language.printing import equations, notes
from kermack._language.scenarios import Scenario


def check(model: Model) -> dict[str, Any]:
    dynamics, description = model._dynamics, model._description
    check_start(dynamics)
    warnings = standing_cautions(dynamics)
    for name in dynamics.observations.all:
        warnings += dynamics.observations.rows(name).warnings
    if model._can_fit:
        from kermack._inference.objective import Objective

        warnings += Objective(dynamics).warnings
    for name in description.tables.scenarios:
        scenario = Scenario(description, name)
        with scenario.named():
            check_start(scenario.dynamics)
    infection = find_infection(dynamics)
    free = [
        np.array(p.names())[p.free.ravel()] for p in description.parameters.values() if p.free.any()
    ]
    return {
        "equations": equations(dynamics),
        "notes": notes(dynamics),
        "infected": list(infection.infected),
        "infections": list(infection.flows),
        "free": [str(name) for names in free for name in names],
        "warnings": list(dict.fromkeys(warnings)),
    }
