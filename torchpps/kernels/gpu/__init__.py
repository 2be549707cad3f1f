"""Triton kernels for CUDA. Triton is optional, and is imported only when a GPU first needs it."""
