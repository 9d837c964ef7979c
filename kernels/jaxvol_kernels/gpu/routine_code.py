"""A routine's instructions as C functions. Its `np.zeros` come from a stack that it is given."""

from jaxvol_kernels.routines.instructions import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    POINTER,
    VOID,
    Function,
    Instruction,
    ScalarValue,
)

_MAX_INLINED = 40
_TYPES = {FLOAT: "double", INTEGER: "word", BOOLEAN: "bool", POINTER: "word *", VOID: "void"}
_SIGNS = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "quotient": "/", "rem": "%", "offset": "+"},
    **{"and": "&", "or": "|", "xor": "^", "shl": "<<", "ashr": ">>"},
}
# In C, only unsigned integers may overflow.
_WRAPPING = ("add", "sub", "mul", "shl")
_PREDICATES = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_TEMPLATES = {
    **{op: "{own} = {0} " + sign + " {1};" for op, sign in _SIGNS.items()},
    **{op: "{own} = ::" + op + "({0});" for op in ("sqrt", "fabs", "log")},
    "not": "{own} = !{0};",
    "widen": "{own} = {0};",
    "truncate": "{own} = (word){0};",
    "select": "{own} = {0} ? {1} : {2};",
    "variable": "{own} = &{own}_cell;",
    "zeros": "if ({0} > thread.limit - top) {{ thread.overflowed = true; {give_up} }}\n"
    "{own} = top; for (word k = 0; k < {0}; k++) *top++ = 0;",
    "copy": "for (word k = 0; k < {2}; k++) {0}[k] = {1}[k];",
    "subroutine": "{own} = subroutine({0}, (const word *){1}, {2}, {3}, thread);",
    "label": "{detail}:;",
    "jump": "goto {detail};",
    "unreachable": "{give_up}",
}


def routine_function(function: Function) -> str:
    """Return the function, which takes the thread and the top of its stack after the rest."""
    formals = [*map(_declared, function.formals), "Thread &thread", "word *top"]
    # Inlining the long ones at every call would make the compiler several times slower.
    hint = "NOINLINE " * (len(function.body) > _MAX_INLINED)
    head = f"{hint}{_TYPES[function.result]} {function.name}({', '.join(formals)})"
    lines = [f"DEVICE {head} {{"]
    # All come first, since a jump may not cross an initialisation.
    lines += [f"{_declared(step.result)};" for step in function.body if step.result]
    lines += [
        f"word {_name(x.result)}_cell;" for x in function.body if x.result and x.op == "variable"
    ]
    give_up = "return;" if function.result == VOID else "return 0;"
    return "\n".join([*lines, *(_statement(x, give_up) for x in function.body), "}"])


def _statement(instruction: Instruction, give_up: str) -> str:
    result, op, operands, detail = instruction
    own, names = _name(result) if result else "", list(map(_name, operands))
    match op:
        case "compare":
            return f"{own} = {names[0]} {_PREDICATES[detail]} {names[1]};"
        case "load" if result:
            return f"{own} = {_from_word(result.dtype, '*' + names[0])};"
        case "field" if result:
            return f"{own} = {_from_word(result.dtype, f'FIELD({names[0]} + {names[1]})')};"
        case _ if op in _WRAPPING and operands[0].dtype == INTEGER:
            return f"{own} = (word)((unsigned long long){names[0]} {_SIGNS[op]} {names[1]});"
        case "store":
            return f"*{names[1]} = {'bits' * (operands[0].dtype == FLOAT)}({names[0]});"
        case "call":
            return f"{own}{' = ' * bool(own)}{detail}({', '.join([*names, 'thread', 'top'])});"
        case "branch":
            return "if ({}) goto {}; else goto {};".format(names[0], *detail.split())
        case "return":
            return f"return {''.join(names)};"
    return _TEMPLATES[op].format(*names, own=own, detail=detail, give_up=give_up)


def _from_word(dtype: str, word: str) -> str:
    return f"real({word})" if dtype == FLOAT else f"({_TYPES[dtype]}){word}"


def _declared(value: ScalarValue) -> str:
    return f"{_TYPES[value.dtype]} {_name(value)}"


def _name(value: ScalarValue) -> str:
    if value.name.startswith("%"):
        return value.name[1:]
    if value.dtype == FLOAT:
        return f"real((word){value.name}ULL)"
    return f"({value.name}LL)" if value.dtype == INTEGER else value.name
