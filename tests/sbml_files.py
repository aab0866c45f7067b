"""Small SBML files written by libSBML, and runs of any SBML file by libroadrunner."""

import libsbml
import numpy as np
import pytest


def _filled(element, **values):
    for key, value in values.items():
        getattr(element, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
    return element


def sbml(path, species, reactions=(), size=1, level=(3, 2), edit=None, **more):
    """A reaction is "2 A + B -> C : law", and an event is (trigger, assignments, options)."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    _filled(model.createCompartment(), Id="cell", Size=size, Constant=False)
    for name, text in more.get("functions", {}).items():
        _filled(model.createFunctionDefinition(), Id=name, Math=text)
    for name, value in species.items():
        plain = {"Constant": False, "BoundaryCondition": False, "HasOnlySubstanceUnits": False}
        _filled(
            model.createSpecies(), Id=name, Compartment="cell", InitialConcentration=value, **plain
        )
    for name, value in more.get("parameters", {}).items():
        _filled(model.createParameter(), Id=name, Value=value, Constant=False)
    for key, create in ("rules", model.createAssignmentRule), ("rates", model.createRateRule):
        for name, text in more.get(key, {}).items():
            _filled(create(), Variable=name, Math=text)
    for name, text in more.get("starts", {}).items():
        _filled(model.createInitialAssignment(), Symbol=name, Math=text)
    for number, text in enumerate(reactions):
        route, law = text.split(":")
        reaction = _filled(model.createReaction(), Id=f"r{number}", Reversible=False)
        for side, create in zip(
            route.split("->"), (reaction.createReactant, reaction.createProduct), strict=True
        ):
            for *count, name in filter(None, map(str.split, side.split("+"))):
                _filled(create(), Species=name, Stoichiometry=float(*count or [1]), Constant=True)
        _filled(reaction.createKineticLaw(), Math=law)
    for number, (trigger, values, *options) in enumerate(more.get("events", ())):
        options = dict(*options)
        event = _filled(model.createEvent(), Id=f"e{number}", UseValuesFromTriggerTime=True)
        _filled(
            event.createTrigger(),
            Math=trigger,
            Persistent=True,
            InitialValue=not options.get("armed"),
        )
        if "delay" in options:
            _filled(event.createDelay(), Math=options["delay"])
        for name, text in values.items():
            _filled(event.createEventAssignment(), Variable=name, Math=text)
    if edit:
        edit(model)
    path.write_text(libsbml.writeSBMLToString(document), "utf-8")
    return path


def by_roadrunner(path, names, times):
    """Amounts, by name."""
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-18
    runner.integrator.maximum_num_steps = 10**6
    runner.selections = list(names)
    return dict(zip(names, np.array(runner.simulate(times=list(times))).T, strict=True))


def assert_alike(run, known, share=1e-6):
    """Each total over strata, to a share of its peak."""
    for name, values in known.items():
        ours = run[name].reshape(len(values), -1).sum(1)
        assert np.abs(ours - values).max() <= share * np.abs(values).max() + 1e-12, name
