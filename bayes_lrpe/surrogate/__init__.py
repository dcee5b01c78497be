"""The training box, its grid, and the polynomial-chaos expansion of the response on it."""
