"""The choice among scored models: the simplest within one standard error of the best."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_lrpe.inference.held_out import HeldOutScore, Losses

PARTS = ("dynamics", "density")


def rank(scores: Mapping[str, HeldOutScore], parts: Sequence[str] = PARTS) -> pd.DataFrame:
    """A row per model: `parameters`, its `error` on the `parts`, the `excess` over the least, and its error.

    A model without a density claims nothing of it, and is given the losses of the best one.
    """
    losses: dict[str, dict[str, Losses]] = {name: {} for name in scores}
    for part in parts:
        own = {name: getattr(score, part) for name, score in scores.items()}
        least = min(filter(None, own.values()), key=lambda each: each.by_block.mean(), default=None)
        if least is not None:
            for name in scores:
                losses[name][part] = own[name] or least
    errors = {name: sum(part.by_block.mean() for part in own.values()) for name, own in losses.items()}
    lowest = min(errors, key=errors.__getitem__)
    rows = {
        name: {
            "parameters": scores[name].n_parameters,
            "error": errors[name],
            "excess": errors[name] - errors[lowest],
            "excess_se": np.sqrt(sum(_variance(own[part], losses[lowest][part]) for part in own)),
            **{
                f"{part}_error": own[part].by_block.mean() if getattr(scores[name], part) else np.nan
                for part in parts
            },
        }
        for name, own in losses.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


def simplest_adequate(ranking: pd.DataFrame) -> str:
    """The name in a result of `rank` with the fewest parameters among those within one standard error."""
    adequate = ranking[ranking["excess"] <= ranking["excess_se"]]
    return str(adequate.sort_values(["parameters", "error"], kind="stable").index[0])


def _variance(first: Losses, second: Losses) -> float:
    """That of the difference of two mean losses. The blocks are paired, and the simulations are not."""
    if first is second:
        return 0.0
    differences = first.by_block - second.by_block
    return float(differences.var(ddof=1) / len(differences) + first.variance + second.variance)
