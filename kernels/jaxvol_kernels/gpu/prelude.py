"""The C that every rendered kernel starts with. It compiles for CUDA and for the host alike.

All memory is words of `long long`, whose bits stand for floats and addresses too, so that no
rule on aliasing applies. Warp takes a function's body, and so the functions are a local struct's.
"""

import math
import struct

from jaxvol_kernels.routines.instructions import FLOAT

_BITS = """
static CUDA_CALLABLE double real(word w) { union { word w; double x; } u; u.w = w; return u.x; }
static CUDA_CALLABLE word bits(double x) { union { word w; double x; } u; u.x = x; return u.w; }
static CUDA_CALLABLE double significand(double x) {
  return x >= 0x1p-1022 && x < INF ? real(bits(x) & 0xFFFFFFFFFFFFFLL | 0x3FFLL << 52) : NAN_;
}
static CUDA_CALLABLE double exponent(double x) { return (double)(int)((bits(x) >> 52) - 1023); }
static CUDA_CALLABLE float significand(float x) {
  union { int w; float x; } u; u.x = x; u.w = u.w & 0x7FFFFF | 127 << 23;
  return x >= 0x1p-126f && x < (float)INF ? u.x : (float)NAN_;
}
static CUDA_CALLABLE float exponent(float x) {
  union { int w; float x; } u; u.x = x; return (float)((u.w >> 23) - 127);
}
"""
# Warp's library for the host lacks these. The first two are Kahan's.
_FUNCTIONS = """
static CUDA_CALLABLE REAL log1p_(REAL x) {
  REAL u = 1 + x; return u == 1 || u == (REAL)INF ? x : ::logSUFFIX(u) * (x / (u - 1));
}
static CUDA_CALLABLE REAL expm1_(REAL x) {
  REAL u = ::expSUFFIX(x);
  return u == 1 ? x : u < (REAL)0.5 || u > 2 ? u - 1 : (u - 1) * x / ::logSUFFIX(u);
}
static CUDA_CALLABLE REAL asinh_(REAL x) {
  REAL a = ::fabsSUFFIX(x), y = a > 1e8f ? ::logSUFFIX(a) + (REAL)0.6931471805599453
    : log1p_(a + a * a / (1 + ::sqrtSUFFIX(1 + a * a)));
  return x < 0 ? -y : y;
}
static CUDA_CALLABLE REAL max_(REAL a, REAL b) { return a > b || a != a ? a : b; }
"""
_INFINITY, _NAN = "real(0x7FF0000000000000LL)", "real(0x7FF8000000000000LL)"


def with_prelude(functions: list[str], body: str) -> str:
    """Return the body of a kernel's function, in which these functions are members of `F`."""
    both = (
        _FUNCTIONS.replace("REAL", name).replace("SUFFIX", suffix)
        for name, suffix in ((FLOAT, ""), ("float", "f"))
    )
    prelude = "".join([_BITS, *both]).replace("INF", _INFINITY).replace("NAN_", _NAN)
    head = "typedef long long word;\nstruct Stack { word *base, *limit; bool overflowed; };"
    return "\n".join([head, "struct F {", prelude, *functions, "};", body])


def literal(value: float) -> str:
    if math.isfinite(value):
        return f"({value.hex()})"
    return f"real({struct.unpack('<q', struct.pack('<d', value))[0]}LL)"
