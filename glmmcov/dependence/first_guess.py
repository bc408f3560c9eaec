"""An autoregression's parameters from estimates of its effects, as a start for the search."""

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.autoregression import Autoregression
from glmmcov.dependence.base import DependenceAt

# On the searched scale: ρ from −0.76 to 0.995, and then the second partial autocorrelation within ±0.76.
_GRIDS = (np.linspace(-1.0, 3.0, 17), np.linspace(-1.0, 1.0, 11))
# No variance starts below this share of the errors', since a search leaves zero only slowly.
_LEAST_RATIO = 0.1


def likeliest_chain(chain: DependenceAt, effects: FloatArray, error: FloatArray) -> tuple[DependenceAt, FloatArray]:
    """Return the K on a grid under which some effects are likeliest, and a factor of the D that goes with it.

    With K⁻¹ = W'W, that D is the mean square of Wu, and the log-likelihood is then size Σ log W_tt − ½ T log|D|.

    Parameters
    ----------
    effects, error
        The estimates as (periods, size), and the covariance of a period's errors, which count as independent in time.
    """
    model = chain.model
    assert isinstance(model, Autoregression)
    windows = model.windows
    periods, size = effects.shape
    searched = chain.searched
    for place, grid in enumerate(_GRIDS[: model.order]):
        candidates = np.tile(searched, (len(grid), 1))
        candidates[:, place] = grid
        whiteners = model.whiteners(model.parameters[0].scale.value(candidates))
        white = np.add.reduceat(whiteners[:, :, None] * effects[windows.columns], windows.starts, axis=1)
        of_errors = (whiteners**2).sum(axis=1) / periods
        moments = white.mT @ white / periods + of_errors[:, None, None] * error
        logliks = size * np.log(whiteners[:, windows.starts]).sum(axis=1) - periods * np.linalg.slogdet(moments)[1] / 2
        best = int(np.argmax(logliks))
        searched = candidates[best]

    # The errors kept that square regular where the periods are few. But the estimates have them already.
    root = np.linalg.cholesky(of_errors[best] * error)
    inverse_root = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse_root @ moments[best] @ inverse_root.T)
    return model.at(searched), root @ axes * np.sqrt(np.maximum(ratios - 2, _LEAST_RATIO))
