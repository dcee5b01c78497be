"""`python -m bayes_lrpe`: the same as the command `bayes-lrpe`."""

from bayes_lrpe.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
