"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1, and the import of both.

Importing PyMC takes seconds, so nothing imports it or this module's libraries until they are needed.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import xarray as xr

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.folders import provide_cache_folders


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the libraries' notices that say nothing about the fit."""
    with warnings.catch_warnings():
        for message in (
            r"\s*ArviZ is undergoing",
            "PyTensor could not link to a BLAS",
            "Cannot cache compiled",
            "More chains",
            r".*np\.dot\(\) is faster on contiguous",
        ):
            warnings.filterwarnings("ignore", message)
        for category in (DeprecationWarning, PendingDeprecationWarning):
            warnings.filterwarnings("ignore", category=category)
        yield


@cache
def library(name: str) -> Any:
    """Import pymc, pytensor, arviz or nutpie, or one of their modules."""
    provide_cache_folders()
    with quiet():
        return import_module(name)


def double_precision() -> AbstractContextManager[None]:
    """Build and compile graphs in float64, whatever `floatX` is. The surrogate's edge and NUTS need it."""
    return library("pytensor").config.change_flags(floatX="float64")


def nutpie_keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `pm.sample`, with `max_treedepth` and `cores` put where nutpie gets them."""
    keywords = dict(options)
    nuts, own = dict(keywords.pop("nuts", {})), dict(keywords.pop("nuts_sampler_kwargs", {}))
    for source in (nuts, keywords):
        if "max_treedepth" in source:
            own["maxdepth"] = source.pop("max_treedepth")
    if int(library("pymc").__version__.split(".")[0]) >= 6:
        return keywords | {"nuts": nuts | own}
    if "target_accept" in nuts:
        keywords["target_accept"] = nuts.pop("target_accept")
    return keywords | {"nuts_sampler_kwargs": {"cores": keywords["cores"]} | nuts | own}


def _has_data_tree() -> bool:
    return int(library("arviz").__version__.split(".")[0]) >= 1


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """What this ArviZ works on: an `InferenceData`, or a `DataTree`."""
    return (
        xr.DataTree.from_dict(dict(groups)) if _has_data_tree() else library("arviz").InferenceData(**groups)
    )


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of either container, as plain datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def convergence(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised R-hat and bulk ESS of draws (chain, draw, entry). One chain is split in two."""
    arviz = library("arviz")
    halves = draws if len(draws) > 1 else draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    datasets = [xr.Dataset({"x": (("chain", "draw", "entry"), values)}) for values in (halves, draws)]
    with warnings.catch_warnings(), _arviz_without_numba():
        warnings.simplefilter("ignore")  # stuck chains give NaN, which the checks report
        return arviz.rhat(datasets[0])["x"].values, arviz.ess(datasets[1], method="bulk")["x"].values


@contextmanager
def _arviz_without_numba() -> Iterator[None]:
    """ArviZ 0.x compiles a variance in every process, which takes longer than all our diagnostics."""
    switch = None if _has_data_tree() else library("arviz").Numba
    if switch is None or not switch.numba_flag:
        yield
        return
    switch.disable_numba()
    try:
        yield
    finally:
        switch.enable_numba()
