"""The LLVM back end: from scalar expressions to vector machine code."""
