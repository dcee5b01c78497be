"""Bayesian linear-response parameter estimation under model error."""
