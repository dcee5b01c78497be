"""From a measured response and a model to least squares, a posterior and their checks."""
