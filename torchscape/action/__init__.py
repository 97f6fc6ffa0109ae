"""Least-action paths: the mesh, the functional, the optimisers and the refinement loop."""
