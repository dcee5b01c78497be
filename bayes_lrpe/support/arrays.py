"""Array types and the small pieces of linear algebra that several stages share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Values = dict[str, Any]
"""Parameter values by name: NumPy arrays, or PyTensor variables inside a model."""


def square_root(covariance: Array) -> Array:
    """Return the symmetric square root, with negative eigenvalues from round-off set to zero.

    Unlike a Cholesky factor it exists for singular matrices and varies continuously with them.
    """
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
