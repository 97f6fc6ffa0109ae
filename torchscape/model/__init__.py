"""The model, its Hamiltonian and domain, and reaction networks."""
