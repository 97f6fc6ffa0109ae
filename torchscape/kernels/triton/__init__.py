"""Kernels for CUDA, printed as Triton source."""
