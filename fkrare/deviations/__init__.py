"""Large deviations: Hamiltonians, and the subsolutions that are checked or derived by them."""
