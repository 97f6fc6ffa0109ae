"""The noise-free flow: fixed points, limit cycles, and which saddle joins what."""
