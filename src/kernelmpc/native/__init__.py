"""CasADi expressions evaluated on whole batches: in SIMD lanes, or by CasADi without a compiler."""
