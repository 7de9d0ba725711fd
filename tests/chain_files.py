"""Small files in JANI and in PRISM's language."""

import json

import fkrare as fk
import fkrare_jani

QUEUE = """ctmc
const int N;
const double arrival = 1; // a comment
formula busy = x > 0;
label "full" = x = N;
module queue
  x : [0..N] init 1;
  [] x < N -> arrival : (x'=x+1);
  [] busy -> 2 : (x'=x-1);
endmodule
"""


def loaded(folder, text, properties=None, **values):
    is_jani = isinstance(text, dict)
    file = folder / ("model.jani" if is_jani else "model.prism")
    file.write_text(json.dumps(text) if is_jani else text)
    if properties is not None:
        (folder / "model.props").write_text(properties)
    return fkrare_jani.load(file, properties=properties and folder / "model.props", values=values)


def solved(model, wanted):
    return fk.estimate(model.question(wanted), "solve", rel_error=1e-10).value


def op(left, operator, right):
    return {"op": operator, "left": left, "right": right}


def variable(name, top, **more):
    kind = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": top}
    return {"name": name, "type": kind, "initial-value": 0, **more}


def branch(chance=1, to="here", index=0, **values):
    assignments = [{"ref": name, "value": x, "index": index} for name, x in values.items()]
    return {"location": to, "probability": {"exp": chance}, "assignments": assignments}


def edge(guard, *branches, at="here", **more):
    return {"location": at, "guard": {"exp": guard}, "destinations": list(branches), **more}


def automaton(name, *edges, **more):
    given = {"name": name, "locations": [{"name": "here"}], "initial-locations": ["here"]}
    return given | {"edges": list(edges), **more}


def jani(variables, *automata, syncs=(), **more):
    elements = [{"automaton": each["name"]} for each in automata]
    return {
        "jani-version": 1,
        "type": "dtmc",
        "variables": variables,
        "automata": list({each["name"]: each for each in automata}.values()),
        "system": {"elements": elements, "syncs": [{"synchronise": each} for each in syncs]},
        **more,
    }


def named(name, values):
    whole = {"op": "filter", "fun": "values", "states": {"op": "initial"}, "values": values}
    return {"name": name, "expression": whole}
