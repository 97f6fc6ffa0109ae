"""Equations compiled for torch, the CPU and CUDA, and their cache."""
