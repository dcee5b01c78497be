"""The parts of a saved fit. `bayes_lrpe.storage` puts them in one file."""
