"""A routine's instructions as LLVM IR."""

from jaxvol_kernels.routines.instructions import FLOAT, Function, Instruction, ScalarValue

_PRELUDE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.log.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
    "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)",
]
# The operands come with their types, `names` has them without, and `own` is the result's name.
_TEMPLATES = {
    **{op: "{own} = {f}" + op + " {0}, {names[1]}" for op in ("add", "sub", "mul", "div")},
    **{op: "{own} = call double @llvm." + op + ".f64({0})" for op in ("sqrt", "fabs", "log")},
    **{op: "{own} = " + op + " {0}, {names[1]}" for op in ("and", "or", "xor", "shl", "ashr")},
    "quotient": "{own} = sdiv {0}, {names[1]}",
    "truncate": "{own} = fptosi {0} to i64",
    "field": "{own}.at = getelementptr inbounds i64, {0}, {1}\n"
    "{own} = load {dtype}, ptr {own}.at, !invariant.load !{{}}",
    "rem": "{own} = srem {0}, {names[1]}",
    "not": "{own} = xor {0}, true",
    "select": "{own} = select {0}, {1}, {2}",
    "variable": "{own} = alloca {detail}",
    "load": "{own} = load {dtype}, {0}",
    "store": "store {0}, {1}",
    "offset": "{own} = getelementptr inbounds i64, {0}, {1}",
    "zeros": "{own} = alloca i64, {0}\n{own}.bytes = mul {0}, 8\n"
    "call void @llvm.memset.p0.i64(ptr {own}, i8 0, i64 {own}.bytes, i1 0)",
    "copy": "%bytes{line} = mul {2}, 8\n"
    "call void @llvm.memmove.p0.p0.i64({0}, {1}, i64 %bytes{line}, i1 0)",
    "subroutine": "{own}.f = inttoptr {0} to ptr\n{own}.context = inttoptr {1} to ptr\n"
    "{own} = call i64 {own}.f(ptr {own}.context, {2}, {3})",
    "label": "{detail}:",
    "jump": "br label %{detail}",
    "unreachable": "unreachable",
}


def routine_ir(functions: list[Function]) -> str:
    """Return the IR of `kernel(block, a, b)`, where the block holds the first argument's words."""
    lines = list(_PRELUDE)
    for name, result, formals, body in functions:
        lines.append(f"define internal {result} @{name}({_listed(formals)}) nounwind {{")
        lines += [*map(_line, body, range(len(body))), "}"]
    main = functions[-1]
    lines.append(f"define i64 @kernel({_listed(main.formals)}) nounwind {{")
    lines += [f"%result = call i64 @{main.name}({_listed(main.formals)})", "ret i64 %result", "}"]
    return "\n".join(lines)


def _listed(values: list[ScalarValue] | tuple[ScalarValue, ...]) -> str:
    return ", ".join(map(" ".join, values))


def _line(instruction: Instruction, number: int) -> str:
    result, op, operands, detail = instruction
    (dtype, own), typed = result or ("void", ""), list(map(" ".join, operands))
    is_float = bool(operands) and operands[0].dtype == FLOAT
    match op:
        case "compare":
            test = "fcmp o" if is_float else "icmp " + "s" * (detail != "eq")
            return f"{own} = {test}{detail} {typed[0]}, {operands[1].name}"
        case "widen":
            return f"{own} = {'sitofp' if dtype == FLOAT else 'zext'} {typed[0]} to {dtype}"
        case "call":
            return f"{own}{' = ' * bool(own)}call {dtype} @{detail}({_listed(operands)})"
        case "branch":
            return "br {}, label %{}, label %{}".format(typed[0], *detail.split())
        case "return":
            return f"ret {_listed(operands) or 'void'}"
    names = [operand.name for operand in operands]
    fields = {"own": own, "dtype": dtype, "detail": detail, "line": number, "f": "f" * is_float}
    return _TEMPLATES[op].format(*typed, names=names, **fields)
