"""Pure batched tensor functions. Runs are the leading axis, and objectives come before points.

A run's values must not depend on the batch around it, bit for bit. On the CPU that rules out `pow`,
fused multiply-adds of floats, matrix products, and float sums over any axis but the last.

Masks are often numbers, 0 or 1, made by in-place comparisons such as `ne_`. The CPU vectorizes
those and the arithmetic on them, whereas boolean tensors and `where` run several times slower.
"""
