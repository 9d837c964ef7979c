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
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "offset": "+"}
_PREDICATES = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_TEMPLATES = {
    **{op: "{own} = {0} " + sign + " {1};" for op, sign in _SIGNS.items()},
    **{op: "{own} = ::" + op + "({0});" for op in ("sqrt", "fabs")},
    "not": "{own} = !{0};",
    "widen": "{own} = {0};",
    "select": "{own} = {0} ? {1} : {2};",
    "variable": "{own} = &{own}_cell;",
    "zeros": "if (top + {0} > stack.limit) {{ stack.overflowed = true; top = stack.base; }}\n"
    "{own} = top; for (word k = 0; k < {0}; k++) *top++ = 0;",
    "copy": "for (word k = 0; k < {2}; k++) {0}[k] = {1}[k];",
    "subroutine": "{own} = subroutine({0}, {1}, {2}, {3});",
    "label": "{detail}:;",
    "jump": "goto {detail};",
    "unreachable": "return 0;",
}


def routine_functions(functions: list[Function]) -> list[str]:
    """Return the functions, of which the last is `word routine(block, a, b, stack)`."""
    *words, _, _ = (main := functions[-1]).formals
    passed = "".join(f"{_from_word(word.dtype, f'block[{k}]')}, " for k, word in enumerate(words))
    entry = (
        "static CUDA_CALLABLE word routine(const word *block, word a, word b, Stack &stack) {\n"
        f"return {main.name}({passed}a, b, stack, stack.base);\n}}"
    )
    return [*map(_function, functions), entry]


def _function(function: Function) -> str:
    formals = [*map(_declared, function.formals), "Stack &stack", "word *top"]
    # Inlining the long ones at every call would make the compiler several times slower.
    hint = "__attribute__((noinline)) " * (len(function.body) > _MAX_INLINED)
    head = f"{hint}{_TYPES[function.result]} {function.name}({', '.join(formals)})"
    lines = [f"static CUDA_CALLABLE {head} {{"]
    # All come first, since a jump may not cross an initialisation.
    lines += [f"{_declared(step.result)};" for step in function.body if step.result]
    lines += [
        f"word {_name(x.result)}_cell;" for x in function.body if x.result and x.op == "variable"
    ]
    return "\n".join([*lines, *map(_statement, function.body), "}"])


def _statement(instruction: Instruction) -> str:
    result, op, operands, detail = instruction
    own, names = _name(result) if result else "", list(map(_name, operands))
    match op:
        case "compare":
            return f"{own} = {names[0]} {_PREDICATES[detail]} {names[1]};"
        case "load" if result:
            return f"{own} = {_from_word(result.dtype, '*' + names[0])};"
        case "store":
            return f"*{names[1]} = {'bits' * (operands[0].dtype == FLOAT)}({names[0]});"
        case "call":
            return f"{own}{' = ' * bool(own)}{detail}({', '.join([*names, 'stack', 'top'])});"
        case "branch":
            return "if ({}) goto {}; else goto {};".format(names[0], *detail.split())
        case "return":
            return f"return {''.join(names)};"
    return _TEMPLATES[op].format(*names, own=own, detail=detail)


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
