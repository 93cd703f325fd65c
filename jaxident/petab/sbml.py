"""An SBML model as rates, rules, first values and timed events (SBML Level 3 Core, section 4)."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import libsbml
import sympy as sp

from jaxident.errors import InputError
from jaxident.petab.formulas import TIME, Formula, as_number, from_sbml, number, symbol, unsupported

Formulas = dict[Formula, Formula]


class Event(NamedTuple):
    """It makes its `changes` at `time`, or at once if that has passed and it is `overdue`."""

    name: str
    time: Formula
    changes: Formulas
    overdue: bool
    strict: bool  # the trigger is t > time
    uses_trigger_values: bool


@dataclass
class Network:
    """A species stands for its concentration, unless the model declares it an amount.

    `rules` hold at all times, and include each reaction's rate. All else has a `first` value,
    which is NaN if the model gives none, and keeps it unless it has a rate.
    """

    first: Formulas = field(default_factory=dict)
    rules: Formulas = field(default_factory=dict)
    rates: Formulas = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    species: set[Formula] = field(default_factory=set)
    # The compartments whose size is a rule's, and that hold a concentration.
    ruled_volumes: set[Formula] = field(default_factory=set)


def read_sbml(path: Path) -> Network:
    text = path.read_bytes().decode("utf-8-sig", "replace")
    if "<!DOCTYPE" in text:
        raise unsupported(f"a DOCTYPE in {path.name}, through which XML can read other files")
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            message = " ".join(error.getMessage().split())[:300]
            raise InputError(f"{path.name} is not valid SBML, at line {error.getLine()}: {message}")
    if (model := document.getModel()) is None:
        raise InputError(f"{path.name} holds no SBML model.")
    _check_features(document, model)

    def math(element: Any) -> Formula:
        return as_number(from_sbml(element.getMath(), model))

    def value(is_set: bool, given: float) -> Formula:
        return number(given) if is_set else sp.nan

    network, volumes = Network(), {}
    for each in model.getListOfCompartments():
        network.first[symbol(each.getId())] = value(each.isSetSize(), each.getSize())
    for each in model.getListOfParameters():
        network.first[symbol(each.getId())] = value(each.isSetValue(), each.getValue())
    for each in model.getListOfSpecies():
        name, volume = symbol(each.getId()), symbol(each.getCompartment())
        is_point = model.getCompartment(volume.name).getSpatialDimensionsAsDouble() == 0
        is_amount = each.getHasOnlySubstanceUnits() or is_point
        if each.isSetInitialAmount():
            first = number(each.getInitialAmount()) / (1 if is_amount else volume)
        else:
            first = value(each.isSetInitialConcentration(), each.getInitialConcentration())
            first *= volume if is_amount else 1
        network.first[name] = first
        network.species.add(name)
        volumes |= {} if is_amount else {name: volume}
    flows = _reactions(model, network)
    for each in model.getListOfInitialAssignments():
        network.first[symbol(each.getSymbol())] = math(each)
    for each in model.getListOfRules():
        (network.rates if each.isRate() else network.rules)[symbol(each.getVariable())] = math(each)
    network.first = {name: v for name, v in network.first.items() if name not in network.rules}

    volumes = {name: volume for name, volume in volumes.items() if name not in network.rules}
    for name in (n for n in network.first if n in network.species and n not in network.rates):
        rate = flows.get(name, sp.S.Zero)
        if (volume := volumes.get(name)) is not None:  # growth dilutes a concentration
            rate = (rate - name * network.rates.get(volume, 0)) / volume
            network.ruled_volumes |= {volume} & network.rules.keys()
        if rate != 0:
            network.rates[name] = rate
    network.events = [_event(each, model, volumes) for each in model.getListOfEvents()]
    return network


def _check_features(document: Any, model: Any) -> None:
    # Many files declare a package that they do not use, or only name ports with.
    elements = document.getListOfAllElements()
    ports = ("port", "listOfPorts")
    for name in {each.getPackageName() for each in elements if each.getElementName() not in ports}:
        if name not in ("core", "layout", "render", "groups"):
            raise unsupported(f"the SBML package {name}")
    if any(each.isAlgebraic() for each in model.getListOfRules()):
        raise unsupported("an algebraic rule")
    if model.getNumConstraints():
        raise unsupported("an SBML constraint")
    for each in model.getListOfSpecies():
        if model.getCompartment(each.getCompartment()) is None:
            raise InputError(f"The species {each.getId()} is in no compartment of the model.")
    for each in model.getListOfReactions():
        if each.isSetFast() and each.getFast():
            raise unsupported(f"the fast reaction {each.getId()}")
        if not each.isSetKineticLaw():
            raise unsupported(f"the reaction {each.getId()} without a kinetic law")


def _reactions(model: Any, network: Network) -> Formulas:
    """Add each reaction's rate as a rule. Returns how fast they change each species' amount."""
    flows: Formulas = {}
    for reaction in model.getListOfReactions():
        law, rate = reaction.getKineticLaw(), symbol(reaction.getId())
        own = law.getListOfLocalParameters() if model.getLevel() > 2 else law.getListOfParameters()
        local = {each.getId(): number(each.getValue()) for each in own}
        network.rules[rate] = as_number(from_sbml(law.getMath(), model, local))
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for each in side:
                if (species := model.getSpecies(each.getSpecies())) is None:
                    raise InputError(f"The reaction {rate} has no species {each.getSpecies()}.")
                count = number(each.getStoichiometry() if each.isSetStoichiometry() else 1)
                if each.isSetStoichiometryMath():
                    count = from_sbml(each.getStoichiometryMath().getMath(), model)
                elif each.isSetId():  # then a rule may set it
                    network.first[symbol(each.getId())], count = count, symbol(each.getId())
                if factor := species.getConversionFactor() or model.getConversionFactor():
                    count *= symbol(factor)
                if not (species.getBoundaryCondition() or species.getConstant()):
                    name = symbol(species.getId())
                    flows[name] = flows.get(name, 0) + sign * count * rate
    return flows


def _event(event: Any, model: Any, volumes: Formulas) -> Event:
    name = event.getId() or "without an id"
    if event.isSetDelay() or event.isSetPriority():
        raise unsupported(f"a delay or a priority in the event {name}")
    trigger = from_sbml(event.getTrigger() and event.getTrigger().getMath(), model)
    compares = getattr(trigger, "rel_op", "=")[0] in "<>"
    excess = trigger.gts - trigger.lts if compares else number(0)
    slope = excess.diff(TIME)
    if not (slope.is_number and slope.is_positive):
        raise unsupported(f"the event {name}, whose trigger is not of the form time >= T")
    changes = {
        symbol(each.getVariable()): as_number(from_sbml(each.getMath(), model))
        for each in event.getListOfEventAssignments()
    }
    for species, volume in volumes.items():  # a new volume holds the same amounts
        if volume in changes:
            if species in changes:
                raise unsupported(f"the event {name}, which sets both {species} and its volume")
            changes[species] = species * volume / changes[volume]
    return Event(
        name,
        -excess.xreplace({TIME: sp.S.Zero}) / slope,
        changes,
        overdue=not event.getTrigger().getInitialValue(),
        strict="=" not in trigger.rel_op,
        uses_trigger_values=event.getUseValuesFromTriggerTime(),
    )
