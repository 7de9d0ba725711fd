"""PRISM's two grammars, and the terms that their expressions stand for.

The precedence is that of PRISM's manual. Tools differ on how `=>` and `^` group, so a chain of
either needs brackets.
"""

import functools
from typing import Any

import lark

from fkrare_jani.source import Term, refusal

_SHARED = r"""
?term: implied | implied "?" implied ":" term -> choice
?implied: equivalent | equivalent IMPLIES equivalent -> binary
?equivalent: either | equivalent IFF either -> binary
?either: both | either OR both -> binary
?both: negated | both AND negated -> binary
?negated: equality | "!" negated -> negation
?equality: order | equality (EQUAL | UNEQUAL) order -> binary
?order: sum | order COMPARISON sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: power | product (TIMES | OVER) power -> binary
?power: signed | signed RAISED signed -> binary
?signed: atom | MINUS signed -> opposite
?atom: NAME | LABEL | "(" term ")"
    | NUMBER -> number
    | "true" -> true
    | "false" -> false
    | FUNCTION "(" term ("," term)* ")" -> call
    | "func" "(" NAME ("," term)+ ")" -> call

constant: "const" [TYPE] NAME [EQUAL term] | TYPE NAME [EQUAL term]
formula: "formula" NAME EQUAL term | "label" LABEL EQUAL term

IMPLIES: "=>"
IFF.2: "<=>"
OR: "|"
AND: "&"
EQUAL: "="
UNEQUAL: "!="
COMPARISON: /[<>]=?/
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
RAISED: "^"
TYPE.2: /(int|double|bool|rate|prob)\b/
FUNCTION.2: /(min|max|floor|ceil|round|pow|mod|log)(?=\s*\()/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
LABEL: /"[^"\n]*"/
NUMBER: /([0-9]*\.)?[0-9]+([eE][-+]?[0-9]+)?/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""

_MODEL = r"""
start: (MODEL | constant ";" | formula ";" | "global" variable | module | copy | rewards | initial)*
module: "module" NAME (variable | command)* "endmodule"
copy: "module" NAME EQUAL NAME "[" renaming ("," renaming)* "]" "endmodule"
renaming: NAME EQUAL NAME
variable: NAME ":" (TYPE | range) ["init" term] ";"
range: "[" term ".." term "]"
command: OPEN [NAME] "]" term "->" (update | weighted (PLUS weighted)*) ";"
weighted: term ":" update
update: "true" | assignment (AND assignment)*
assignment: "(" PRIMED EQUAL term ")"
rewards: REWARDS (["[" [NAME] "]"] term ":" term ";")* "endrewards"
initial: INIT term "endinit"

MODEL.2: /(dtmc|ctmc|probabilistic|stochastic)\b/
PRIMED.3: /[A-Za-z_][A-Za-z0-9_]*\s*'/
REWARDS.2: /rewards\b(\s*"[^"\n]*")?/
OPEN: "["
INIT: "init"
"""

_PROPERTY = r"""
?start: constant | formula | query | "filter" "(" NAME "," query "," LABEL ")" -> filtered
query: NAME (EQUAL "?" | COMPARISON sum) "[" (until | term) "]"
until: [term] (UNTIL | EVENTUALLY) [bound] term
bound: COMPARISON sum | EQUAL sum | "[" term "," term "]"

UNTIL: "U"
EVENTUALLY: "F"
"""
_OPERATORS = {"=>": "⇒", "<=>": "⇔", "|": "\N{LOGICAL OR}", "&": "∧"}
_OPERATORS |= {"!=": "≠", "<=": "≤", ">=": "≥", "^": "pow", "mod": "%"}
_OF_ONE, _OF_TWO, _OF_MORE = ("floor", "ceil", "round"), ("pow", "mod", "log"), ("min", "max")


class _Misused(Exception):
    pass


def _binary(left: Term, operator: str, right: Term) -> Term:
    return {"op": _OPERATORS.get(operator, str(operator)), "left": left, "right": right}


@lark.v_args(inline=True)
class _Terms(lark.Transformer[lark.Token, Any]):
    """It works as the parser does, so that no depth of brackets makes it recur."""

    def binary(self, left: Term, operator: str, right: Term) -> Term:
        return _binary(left, operator, right)

    def choice(self, condition: Term, then: Term, otherwise: Term) -> Term:
        return {"op": "ite", "if": condition, "then": then, "else": otherwise}

    def negation(self, term: Term) -> Term:
        return {"op": "¬", "exp": term}

    def opposite(self, minus: str, term: Term) -> Term:
        return _binary(0, minus, term)

    def number(self, text: str) -> Term:
        return float(text)

    def true(self) -> Term:
        return True

    def false(self) -> Term:
        return False

    def call(self, name: lark.Token, *terms: Term) -> Term:
        if name in _OF_ONE and len(terms) == 1:
            rounded = {"op": "floor", "exp": _binary(terms[0], "+", 0.5)}
            return rounded if name == "round" else {"op": str(name), "exp": terms[0]}
        if (name in _OF_TWO and len(terms) == 2) or (name in _OF_MORE and len(terms) > 1):
            return functools.reduce(lambda left, right: _binary(left, name, right), terms)
        raise _Misused(name, len(terms))


@functools.cache
def _parser(rules: str) -> lark.Lark:
    return lark.Lark(rules + _SHARED, parser="lalr", lexer="basic", transformer=_Terms())


def _parsed(rules: str, text: str, file: str) -> Any:
    try:
        return _parser(rules).parse(text)
    except lark.UnexpectedCharacters as error:
        reason = f"the character {error.char!a} has no meaning here. Type it plainly, in UTF-8"
        line, column = error.line, error.column
    except lark.UnexpectedToken as error:
        found = f"{str(error.token)[:40]!r} was not expected" if error.token else "it ends too soon"
        reason = found + ". Perhaps a semicolon is missing" * ("SEMICOLON" in error.expected)
        reason += ". An update needs a prime, as in (x'=x+1)" * (error.expected == {"PRIMED"})
        line, column = error.line, error.column
    except _Misused as error:
        name, count = error.args
        reason = f"there is no function {name} of {count} argument{'s' * (count > 1)}"
        line, column = name.line, name.column
    raise refusal(f"{file}, line {line}, column {column}", f"A syntax error: {reason}.")


model_tree = functools.partial(_parsed, _MODEL)
property_tree = functools.partial(_parsed, _PROPERTY)
