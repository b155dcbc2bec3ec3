"""Port-Hamiltonian models, and the realizations that are most robustly passive."""
