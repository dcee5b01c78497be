"""What `fit` and `run` leave behind: the files in the folder, and the answer on the terminal."""

import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.commands.kinetics import BAND, passage_lines, passage_table, profile_lines, profile_table
from bayes_lrpe.commands.terminal import aligned, warn
from bayes_lrpe.inference.checks import failures
from bayes_lrpe.report.answer import knot_labels
from bayes_lrpe.report.displacements import fitted_lags
from bayes_lrpe.report.passages import Passages
from bayes_lrpe.report.quoted import LONG_NAMES, overdamped_notes, time_unit_of, unit_of
from bayes_lrpe.result import Fit
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.files import atomic_path
from bayes_lrpe.support.interrupts import stop_if_interrupted, uninterrupted

FILES = (
    "fit.nc",
    "report.html",
    "summary.csv",
    "derived.csv",
    "free_energy.csv",
    "diffusion.csv",
    "passage_times.csv",
    "response.csv",
)

_MOST_DERIVED_ROWS = 18
_MOST_EQUILIBRIUM_ROWS = 24
_MOST_LAGS = 24
"""With these the answer fits on one screen."""
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


@dataclass(frozen=True, eq=False)
class Results:
    """A fit, and what was asked of it."""

    fit: Fit
    kT: float | None
    profiles: dict[str, xr.Dataset]
    passages: Passages
    prediction: xr.Dataset | None

    def tables(self) -> dict[str, pd.DataFrame]:
        """The content of each CSV file."""
        tables = {
            "summary.csv": self.fit.compare().reset_index(),
            "derived.csv": self.fit.derived(kT=self.kT).reset_index(),
        }
        tables |= {f"{name}.csv": profile_table(band) for name, band in self.profiles.items()}
        if self.passages:
            tables["passage_times.csv"] = passage_table(self.passages)
        if self.prediction is not None:
            tables["response.csv"] = self.prediction.to_dataframe(["time", "observable"])[BAND].reset_index()
        return tables


def check_folder(option: str, folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, without making it."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise DataError(f"Cannot use {option} {folder}: {existing} is not a folder.")
        with tempfile.TemporaryDirectory(dir=existing) as trial:
            os.makedirs(Path(trial, *(p for p in folder.absolute().parts[1:] if p != "..")))
    except OSError as error:
        raise DataError(f"Cannot use {option} {folder}: {error.strerror}.") from None


def check_output(folder: Path, inputs: Sequence[str], others: Sequence[str] = ()) -> None:
    """Refuse a folder in which the results cannot be written, or would replace an input."""
    check_folder("--out", folder)
    for path in (folder / name for name in (*FILES, *others)):
        if path.exists() and not path.is_file():
            raise DataError(f"Cannot use --out {folder}: {path} is in the way, and is not a file.")
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise DataError(f"Cannot use --out {folder}: the results would replace the input {path}.")


def write_results(folder: Path, results: Results) -> list[str]:
    """Write every file under a temporary name, and only then replace the old ones. Return their names."""
    fit, tables = results.fit, results.tables()
    names = ["fit.nc", "report.html", *tables]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as renaming, ExitStack() as files:
            paths = {name: files.enter_context(atomic_path(folder / name)) for name in names}
            fit.save(paths["fit.nc"])
            fit.report(
                paths["report.html"], prediction=results.prediction, kT=results.kT, passages=results.passages
            )
            for name, table in tables.items():
                write_csv(paths[name], table)
            stop_if_interrupted()
            renaming.enter_context(uninterrupted())
            for name in set(FILES) - set(names):  # an earlier fit's would pass for this one's
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}.") from None
    return names


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """An apostrophe keeps a name from becoming a formula, also where a spreadsheet splits at semicolons."""
    cells = table.map(lambda cell: _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell)
    cells.to_csv(path, index=False, encoding="utf-8", errors="backslashreplace", lineterminator="\n")


def answer(results: Results) -> str:
    """What a user would quote, the comparison, the equilibrium, the lags and the verdict of the checks."""
    fit = results.fit
    table = fit.compare()
    rows = [[str(name), *_cells(row)] for name, row in table.iterrows()]
    parts = [
        *passage_lines(results.passages, fit.measured.time_unit),
        *profile_lines(fit, results.profiles),
        *_derived_lines(fit, results.kT),
        aligned([["parameter", *table.columns], *rows]),
        "lower to upper is the posterior's 90% interval.",
    ]
    if "tau" in table.index:
        parts[-1] += " tau is the size of the model error."
    if knot_labels(fit._posterior):
        parts.append("diffusion[x] is D at the position x.")
    equilibrium = [[f"  {name}", f"{value:.6g}"] for name, value in fit.equilibrium.items()]
    if equilibrium:
        parts += ["", "Equilibrium:", aligned(equilibrium[:_MOST_EQUILIBRIUM_ROWS])]
    if len(equilibrium) > _MOST_EQUILIBRIUM_ROWS:
        parts.append(f"  and {len(equilibrium) - _MOST_EQUILIBRIUM_ROWS} more, in Fit.equilibrium")
    parts += ["", f"Lags ({len(fit.lags)}): {_listed(fit.lags)}"]
    if len(fitted := fitted_lags(fit._posterior)) < len(fit.lags):
        parts.append(f"Fitted lags: {_listed(fitted)}. The others test the model.")
    failed = fit.checks.index[~fit.checks["passed"]]
    parts.append(
        f"Failed checks: {', '.join(failed)}" if len(failed) else f"All {len(fit.checks)} checks passed."
    )
    return "\n".join(parts)


def _listed(times: np.ndarray) -> str:
    lags = [f"{lag:.6g}" for lag in times]
    return ", ".join(lags if len(lags) <= _MOST_LAGS else [*lags[:8], "...", *lags[-2:]])


def _derived_lines(fit: Fit, kT: float | None) -> list[str]:
    table, rows = fit.derived(kT=kT), []
    if table.empty:
        return []
    numbers = table.drop(columns="overdamped")
    for label, row in numbers.iloc[:_MOST_DERIVED_ROWS].iterrows():
        unit = unit_of(label, time_unit_of(fit.measured))
        name = LONG_NAMES.get(str(label), str(label))
        rows.append([name if unit is None else f"{name} ({unit})", *_cells(row)])
    lines = [aligned([["quantity", *numbers.columns], *rows])]
    if len(table) > _MOST_DERIVED_ROWS:
        lines.append(f"and {len(table) - _MOST_DERIVED_ROWS} more, in derived.csv")
    return [*lines, *overdamped_notes(table), ""]


def _cells(row: pd.Series) -> list[str]:
    """A row of the comparison, with enough digits to show its error."""
    with np.errstate(all="ignore"):
        digits = int(np.clip(np.nan_to_num(np.log10(abs(row["mean"]) / row["sd"])) + 3, 4, 12))
    styles = {"least_squares_se": ".3g", "sd": ".3g", "r_hat": ".3f", "ess_bulk": ".0f"}
    return ["" if np.isnan(v) else format(v, styles.get(str(key), f".{digits}g")) for key, v in row.items()]


def warn_of_doubts(results: Results) -> None:
    """Print each failed check with its advice, and say if kT is idle or a result is in doubt."""
    fit, kT, prediction = results.fit, results.kT, results.prediction
    if kT is not None and len(fit.derived(kT=kT)) == len(fit.derived()):
        warn("kT was not used: only a particle with one friction everywhere has a friction or a stiffness.")
    for message in failures(fit.checks):
        warn(message)
    for name, band in results.passages.items():
        for message in band.attrs["warnings"]:
            warn(f"From {name}: {message}")
    if prediction is not None and (beyond := int(prediction["beyond_fitted_lags"].sum())):
        warn(
            f"{beyond} of the {prediction.sizes['time']} predicted times lie beyond the fitted lags, "
            f"which end at {fit.lags[-1]:.6g}. There the prediction is an extrapolation."
        )
