"""The command line's options and help. An option that a model file also has is stored as `table.key`."""

import argparse
import re
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from bayes_lrpe import __version__
from bayes_lrpe.commands import values

_ABOUT = """\
Fit a reduced stochastic model to an equilibrium time series. You get its damping
with error bars that hold when the model is wrong, and its response to a force."""
_START = """\
start here:
  bayes-lrpe inspect trace.csv
  bayes-lrpe fit trace.csv --dynamics langevin --out result
Then open result/report.html. Each command has its own --help, with examples."""
_RESULTS = """
results, in the folder --out:
  report.html        the answer, the checks and the plots, on one page
  summary.csv        least squares beside the posterior, one row per parameter
  derived.csv        periods, decay times, corner frequencies and the like
  fit.nc             the whole fit, for bayes_lrpe.load or ArviZ
  free_energy.csv    the free energy in kT, unless the potential is harmonic
  diffusion.csv      D(x), with --diffusion spline
  passage_times.csv  the times there and back, with --start and --end
  response.csv       the predicted response, if a force is given

The exit status is 0 after a fit, even if checks failed, and 2 for bad input."""
_FIT = """\
Fit a model to data files, with no configuration. Choose --dynamics by what you recorded:

  linear       columns that relax and drive each other; fits the matrix gamma
  langevin     a position with inertia, with or without its velocity; fits gamma
  overdamped   a position without inertia; fits diffusion
  chain        a ring of blocks in columns xi1... and p1...; fits gamma

Rates are per unit of the file's time column, or of --dt."""
_FIT_EXAMPLES = """\
examples:
  An oscillator, from a file with the columns time, x and v:
    bayes-lrpe fit trace.csv --dynamics langevin --out result
  Two climate indices, and their response to a steady push on one of them:
    bayes-lrpe fit enso.csv --dynamics linear --lags 1:12:1 --force Nino34=0.1 --out enso
  A trapped bead, filmed with motion blur and localisation noise:
    bayes-lrpe fit bead.npy --dt 0.001 --dynamics overdamped --potential harmonic \\
        --noise --exposure 0.001 --out bead
  One coordinate of two PLUMED runs:
    bayes-lrpe fit run1/COLVAR run2/COLVAR --dynamics overdamped --position d1 --out d1
  The free energy along a torsion, D(x), and the rates between two states:
    bayes-lrpe fit COLVAR --dynamics overdamped --position psi --potential spline \\
        --diffusion spline --start 2.1:3.1 --end -0.9:0.2 --out psi
"""
_RUN = """\
Run a model file (TOML) on your data, or on the system that it names. Options override the
file. A model file of an SDE runs the Python file that it names, so read that one first."""
_RUN_EXAMPLES = """\
examples:
  bayes-lrpe run models/fast_slow.toml --out fast_slow
  bayes-lrpe run models/levitated_particle.toml voltage.npy --dt 2e-7 --out particle

a small model file:
  [dynamics]
  name = "Langevin"
  position = "x"
  [fit]
  lags = {start = 0.2, stop = 4, step = 0.2}
"""
_COMPARE = """\
Try the sensible models of a position, and say which to use: with and without inertia, in
each potential, and with more memory for as long as that helps. --dynamics and --potential
fix those choices, and --memory is the most to try (default: 3). Other options go to each fit."""
_COMPARE_EXAMPLES = """\
examples:
  bayes-lrpe compare trace.csv --out choice
  bayes-lrpe compare bead.npy --dt 0.001 --dynamics overdamped --noise --out bead

The folder --out gets comparison.html and comparison.csv, and the chosen model's files as
from fit. The exit status is 2 for bad input, or if every model is refused."""
_INSPECT = """\
Show how data files are read: columns, dt, runs, gaps, means, variances and correlation
times. A good fit needs several samples per correlation time, and 30 or more such times."""
_INSPECT_EXAMPLES = """\
examples:
  bayes-lrpe inspect COLVAR
  bayes-lrpe inspect voltage.npy --dt 4e-7
  bayes-lrpe inspect log.lammps --block -1 --columns Temp Press"""
_DATA = "CSV or other tables, PLUMED, GROMACS .xvg, LAMMPS, .npy, .npz or netCDF; each file is one run"

_SIGNED = ("--missing", "--start", "--end", "--at")


class _Parser(argparse.ArgumentParser):
    """Reads -1e30, -99,-999 and -inf:-1 as values of the `_SIGNED` options, and not as options."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words, option = [], None
        for word in sys.argv[1:] if args is None else args:
            negative = re.match(r"-([\d.]|inf)", word)
            if word.startswith("-") and not negative:
                option = word
            words.append(f" {word}" if negative and option in _SIGNED else word)
        return super().parse_known_args(words, namespace)


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(prog="bayes-lrpe", description=_ABOUT, epilog=_START, **style)
    parser.add_argument("--version", action="version", version=f"bayes-lrpe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")

    def command(name: str, usage: str, summary: str, about: str, examples: str) -> argparse.ArgumentParser:
        texts: dict[str, Any] = {
            "usage": f"bayes-lrpe {name} {usage}",
            "help": summary,
            "description": about,
            "epilog": examples,
        }
        return commands.add_parser(name, prog=f"bayes-lrpe {name}", **texts, **style)

    inspect = command("inspect", "DATA... [options]", "describe data files", _INSPECT, _INSPECT_EXAMPLES)
    usage = "DATA... --dynamics NAME [options] --out DIR"
    fit = command("fit", usage, "fit a model to data files", _FIT, _FIT_EXAMPLES + _RESULTS)
    usage = "MODEL.toml [DATA...] [options] --out DIR"
    run = command("run", usage, "run a model file", _RUN, _RUN_EXAMPLES + _RESULTS)
    run.add_argument("model", metavar="MODEL.toml", help="the model file")
    usage, summary = "DATA... [options] --out DIR", "choose a model for data files"
    compare = command("compare", usage, summary, _COMPARE, _COMPARE_EXAMPLES)
    for each in (inspect, fit, run, compare):
        each.add_argument("files", metavar="DATA", nargs="*" if each is run else "+", help=_DATA)
        _reader_options(each)
    names = ["linear", "langevin", "overdamped", "chain"]
    _adder(fit, "dynamics")(
        "--dynamics", "NAME", ", ".join(names), str.lower, "name", choices=names, required=True
    )
    text = "langevin, overdamped or chain (default: the first two)"
    _adder(compare, "dynamics")("--dynamics", "NAME", text, str.lower, "name", choices=names[1:])
    for each in (fit, run, compare):
        each.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
        _fitting_options(each)
    return parser


def _fitting_options(parser: argparse.ArgumentParser) -> None:
    """Those that every command which fits has."""
    for add_group in (_model_options, _fit_options, _kinetics_options, _method_options, _running_options):
        add_group(parser)


@cache
def option_flags() -> dict[str, str]:
    """The option that stands for each key of a model file."""
    parser = argparse.ArgumentParser()
    _reader_options(parser)
    _fitting_options(parser)
    keys = [destination.partition(".")[2] for destination in vars(parser.parse_args([]))]
    flags = {key: "--" + key.replace("_", "-") for key in keys if key not in ("", "forcing")}
    return flags | {"bounds": "--bounds", "random_seed": "--seed"}


def given_tables(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The options that were given, as the tables of a model file."""
    tables: dict[str, dict[str, Any]] = {}
    for destination, value in vars(arguments).items():
        table, dot, key = destination.partition(".")
        if dot and value is not None:
            tables.setdefault(table, {}).update({key: value} if key else value)
    return tables


def _adder(group: Any, table: str) -> Callable[..., None]:
    """A function that adds an option for one key of `table`, by default the key of the same name."""

    def add(flag: str, metavar: str, text: str, kind: Any = str, key: str | None = None, **more: Any) -> None:
        key = flag[2:].replace("-", "_") if key is None else key
        group.add_argument(flag, dest=f"{table}.{key}", metavar=metavar, help=text, type=kind, **more)

    return add


def _reader_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    add = _adder(group, "data")
    text = "the columns to read: names, or positions in the file from 0, the time column counted"
    add("--columns", "COLUMN", text, values.read_columns, **_JOINED)
    add("--dt", "TIME", "the time between rows; it replaces the step of a time column", float)
    add(
        "--time",
        "COLUMN",
        "the time column, if it is not recognised; 'false' takes the rows as even",
        values.read_column_or_false,
    )
    add(
        "--periods",
        "NAME=PERIOD",
        "angles or coordinates that wrap, as in phi=360; phi=none leaves one alone",
        values.read_period,
        **_JOINED,
    )
    add("--block", "N", "read one block of the file, counted from 0, or from -1 at the end", int)
    add("--decimal", "MARK", "'.' or ',' for a table in which a comma is ambiguous")
    text = "the column that tells particles apart, if it is not recognised; 'false' reads one series"
    add("--track", "COLUMN", text, values.read_column_or_false)
    add(
        "--missing",
        "CODE",
        "values that mark gaps, such as -999; 'none' if there are none",
        values.read_codes,
        **_JOINED,
    )
    _add_switch(group, "data.detrend", "take out a straight trend")
    add("--cycle", "TIME", "take out the mean cycle of this period, such as 12 for monthly data", float)


def _add_switch(group: Any, destination: str, text: str) -> None:
    """Add the options --key and --no-key for `table.key`."""
    flag = "--" + destination.partition(".")[2].replace("_", "-")
    group.add_argument(flag, dest=destination, action=argparse.BooleanOptionalAction, help=text)


def _model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the model and the instrument",
        "Here a column's number counts only the columns that are read, from 0.",
    )
    add = _adder(group, "dynamics")
    add(
        "--position",
        "COLUMN",
        "one or more positions (default: the only column, or x)",
        values.read_columns,
        **_JOINED,
    )
    text = "their velocities (default: v, where the position defaults to x)"
    add("--velocity", "COLUMN", text, values.read_columns, **_JOINED)
    text = "harmonic, quartic, hermite, spline (any shape) or free (default: harmonic; quartic if overdamped)"
    add("--potential", "NAME", text)
    add("--diffusion", "KIND", "overdamped: constant (the default), or spline for a smooth D(x)")
    add("--modes", "N", "langevin: how many oscillators add up in the one position (default: 1)", int)
    add("--memory", "N", "how many hidden variables carry a friction kernel (default: 0)", int)
    add("--bandwidth", "N", "chain: how many neighbours the damping couples (default: 2)", int)
    add("--order", "N", "the order of a hermite potential (default: 5)", int)
    add("--velocity-variance", "KIND", "langevin with no velocity: fit (the default) or differences")
    _add_switch(group, "dynamics.isothermal", "chain: all sites share one density")
    _add_switch(group, "dynamics.constrained", "chain: allow for the closed ring")
    _add_switch(group, "dynamics.heat_flux", "chain: the paper's terms c (default: only without memory)")
    _add_switch(group, "measurement.noise", "fit white detector noise")
    _add_switch(
        group, "measurement.lowpass", "fit the low-pass filter of a slow detector, such as a photodiode"
    )
    _adder(group, "measurement")("--exposure", "TIME", "the time over which each sample is averaged", float)
    text = "the thermal energy, for stiffness and friction: 4.11e-21 (joules, 298 K) for metres and seconds"
    _adder(group, "derived")("--kT", "ENERGY", text, float)


def _fit_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the fit", "TIMES is a list, 0.1,0.2,0.5, or START:STOP:STEP, 0.1:2:0.1."
    )
    add = _adder(group, "fit")
    add(
        "--lags",
        "TIMES",
        "the lags to fit, as times (default: chosen from the record)",
        values.read_times,
        **_JOINED,
    )
    _adder(group, "bounds")(
        "--bounds", "NAME=LOW:HIGH", "as in gamma=0.1:2", values.read_bound, "", **_JOINED
    )
    add("--model-error", "KIND", "discrepancy (the default), or none: sharper, if the model is right")
    add("--effort", "FACTOR", "multiplies the amount of simulation (default: 1)", float)
    add("--seed", "N", "one seed gives one result (default: a new one, which is printed)", int, "random_seed")
    add = _adder(group, "sampler")
    add("--draws", "N", "draws per chain (default: 1000, raised if the chains need it)", int)
    add("--tune", "N", "tuning steps per chain", int)
    add("--chains", "N", "the number of chains (default: 4)", int)
    add("--target-accept", "P", "raise it towards 1 if there are divergences", float)
    add = _adder(parser.add_argument_group("predicting the response to a force"), "prediction")
    text = "added to a variable's drift from time 0: v=0.1, 'v=0.1*sin(2*t)', or v=x:0.1 for 0.1 times x"
    add("--force", "NAME=FORCE", text, values.read_force, "forcing", **_JOINED)
    add(
        "--times",
        "TIMES",
        "when to predict (default: 50 times up to the last lag)",
        values.read_times,
        **_JOINED,
    )
    text = "variables or formulas to watch, such as 'x**2' (default: the fitted columns)"
    add("--observe", "NAME", text, lambda word: [word], "observables", **_JOINED)


def _kinetics_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "passage times and profiles",
        "A STATE is LOW:HIGH in the data's units, and either end may be left out. With several\n"
        "positions, name them: phi=-2.6:-0.9,psi=2:3.1. Several STATEs are their union.",
    )
    add = _adder(group, "passage")
    add(
        "--start",
        "STATE",
        "one state; the passages to --end and back are timed",
        values.read_state,
        **_JOINED,
    )
    add("--end", "STATE", "the other state", values.read_state, **_JOINED)
    text = "where to give the free energy and D(x): -1,0,1 or -1:1:0.1 or phi=-1:1:0.1 (default: a grid)"
    _adder(group, "profile")("--at", "POSITIONS", text, values.read_positions, **_JOINED)


def _method_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("statistics and numerics", "Change these if a message advises it.")
    add = _adder(group, "fit")
    add(
        "--observables",
        "NAME",
        "variables or formulas whose responses are fitted",
        lambda word: [word],
        **_JOINED,
    )
    add("--entries", "KIND", "all or diagonal: which pairs of observable and force are fitted")
    add("--conjugate", "KIND", "how the conjugate variable is estimated, such as gaussian or hermite")
    add("--conjugate-columns", "COLUMN", "the columns that it depends on", values.read_columns, **_JOINED)
    add("--conjugate-order", "N", "its order, for hermite or score_matching", int)
    _add_switch(group, "fit.closed_form", "compute a linear model's response without simulating")
    add("--surrogate-order", "N", "the order of the polynomial that stands in for the model", int)
    add("--time-step", "TIME", "the step of the simulations", float)
    add("--precision", "KIND", "single or double, for the simulations")


def _running_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--scheduler", metavar="ADDRESS", help="run the simulations on the Dask cluster with this scheduler")
    text = "keep finished simulations here, so that the same command resumes; the seed then defaults to 0"
    add("--cache", metavar="DIR", help=text)
    add("--quiet", "-q", action="store_true", help="print only warnings and errors")


class _Join(argparse.Action):
    """Joins the lists, or the tables, from every word and every use of an option."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        total = getattr(namespace, self.dest)
        for part in values:
            if isinstance(total, list) and isinstance(part, list):
                part = total + part
            elif isinstance(total, dict) and isinstance(part, dict) and not total.keys() & part.keys():
                part = total | part
            elif total is not None:
                raise argparse.ArgumentError(self, "give each name once, and one range or one list")
            total = part
        setattr(namespace, self.dest, total)


_JOINED: dict[str, Any] = {"nargs": "+", "action": _Join}
