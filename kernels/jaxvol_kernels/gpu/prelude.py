"""The C that every rendered kernel starts with. It compiles for CUDA and for the host alike.

All memory is words of `long long`, whose bits stand for floats and addresses too, so that no
rule on aliasing applies.
"""

import math
import struct

PRELUDE = """
typedef long long word;
// A word that no thread writes.
#ifdef __CUDA_ARCH__
#define FIELD(address) __ldg(address)
#else
#define FIELD(address) *(address)
#endif
struct Thread { word *limit, allowance; Flag cancelled; bool overflowed, paused; };

DEVICE double real(word w) { union { word w; double x; } u; u.w = w; return u.x; }
DEVICE word bits(double x) { union { word w; double x; } u; u.x = x; return u.w; }
#define INFINITE real(0x7FF0000000000000LL)
#define UNDEFINED real(0x7FF8000000000000LL)
DEVICE double significand_(double x) {
  const double scaled = real((bits(x) & 0xFFFFFFFFFFFFFLL) | 0x3FFLL << 52);
  return x >= 0x1p-1022 && x < INFINITE ? scaled : UNDEFINED;
}
DEVICE double exponent_(double x) { return (double)(int)((bits(x) >> 52) - 1023); }
DEVICE float significand_(float x) {
  union { int w; float x; } u; u.x = x; u.w = (u.w & 0x7FFFFF) | 127 << 23;
  return x >= 0x1p-126f && x < (float)INFINITE ? u.x : (float)UNDEFINED;
}
DEVICE float exponent_(float x) {
  union { int w; float x; } u; u.x = x; return (float)((u.w >> 23) - 127);
}
DEVICE bool is_within(word offset, word length, word stride, word n_rows) {
  if (offset < 0 || length < 0 || offset > n_rows || length > n_rows) return false;
  return length == 0 || offset + (length - 1) * stride < n_rows;
}
template <class Real> DEVICE Real max_(Real a, Real b) { return a > b || a != a ? a : b; }
"""


def literal(value: float) -> str:
    if math.isfinite(value):
        return f"({value.hex()})"
    return f"real({struct.unpack('<q', struct.pack('<d', value))[0]}LL)"
