"""Whether default p-values, intervals and VaRs keep their nominal rates on realistic designs."""
