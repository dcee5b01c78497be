"""Equilibrium densities and the conjugate variables that follow from them."""
