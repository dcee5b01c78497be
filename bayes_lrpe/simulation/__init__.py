"""Random numbers, integrators and ensembles."""
