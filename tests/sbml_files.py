"""Small SBML files, written for these tests."""

import re

import libsbml


def math(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, formula
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def tag(kind, inside="", /, **attributes):
    spelt = {True: "true", False: "false"}
    values = {k: spelt[v] if isinstance(v, bool) else v for k, v in attributes.items()}
    written = "".join(f' {key}="{value}"' for key, value in values.items() if value is not None)
    return f"<{kind}{written}>{inside}</{kind}>"


def listed(kind, items):
    return tag(f"listOf{kind}", "".join(items)) if items else ""


def species(name, amount=0, /, **more):
    given = {"compartment": "cell", "initialAmount": amount, "hasOnlySubstanceUnits": True}
    return tag("species", id=name, **given | {"boundaryCondition": False, "constant": False} | more)


def parameter(name, value):
    return tag("parameter", id=name, value=value, constant=False)


def reaction(name, scheme, law, local="", **more):
    """The scheme is as in "2 A + B > C"."""
    sides = [
        [tag("speciesReference", species=x, stoichiometry=n or 1) for n, x in terms]
        for terms in (re.findall(r"([\d.]*) ?([A-Z]\w*)", side) for side in scheme.split(">"))
    ]
    law = tag("kineticLaw", math(law) + local) if law else ""
    inside = listed("Reactants", sides[0]) + listed("Products", sides[1]) + law
    return tag("reaction", inside, id=name, **{"reversible": False} | more)


def event(name, trigger, changes, *, more="", at_first=True, persistent=True, early=True):
    assignments = [tag("eventAssignment", math(x), variable=key) for key, x in changes.items()]
    trigger = tag("trigger", math(trigger), initialValue=at_first, persistent=persistent)
    inside = trigger + more + listed("EventAssignments", assignments)
    return tag("event", inside, id=name, useValuesFromTriggerTime=early)


def sbml(species, reactions, *, level=3, size=1, root="", model=None, **lists):
    """The other lists go by their names in SBML, as in Rules=[...]."""
    cell = tag("compartment", id="cell", size=size, constant=True)
    lists |= {"Compartments": [cell], "Species": species, "Reactions": reactions}
    order = "FunctionDefinitions UnitDefinitions Compartments Species Parameters"
    order += " InitialAssignments Rules Constraints Reactions Events"
    body = "".join(listed(each, lists.get(each)) for each in order.split())
    version, ending = (2, "/core") if level == 3 else (4, "")
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level{level}/version{version}{ending}" {root} '
        f'level="{level}" version="{version}">\n{tag("model", body, **model or {})}\n</sbml>\n'
    )


def immigration(arrivals="k", death="0.1 * X", start=0, parameters=(), **more):
    """From 0, the count is Poisson at all times."""
    reactions = [reaction("birth", "> X", arrivals), reaction("death", "X >", death)]
    return sbml(
        [species("X", start)], reactions, Parameters=[parameter("k", 1), *parameters], **more
    )


def futile_cycle():
    steps = (
        "S1 + S2 > S3",
        "S3 > S1 + S2",
        "S3 > S1 + S5",
        "S4 + S5 > S6",
        "S6 > S4 + S5",
        "S6 > S4 + S2",
    )
    laws = "S1 * S2", "S3", "0.1 * S3", "S4 * S5", "S6", "0.1 * S6"
    return sbml(
        [species(f"S{k}", amount) for k, amount in enumerate((1, 50, 0, 1, 50, 0), 1)],
        [reaction(f"R{k}", *each) for k, each in enumerate(zip(steps, laws, strict=True))],
    )
