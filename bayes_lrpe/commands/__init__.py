"""The parts of the command line. `bayes_lrpe.cli` is its entry point."""
