"""Kernels for the CPU, printed as LLVM IR."""
