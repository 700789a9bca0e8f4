"""How far the stated noise of the sensors moves a law's inputs. Default tunings keep that small."""

from __future__ import annotations

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.kalman.design import design_filter
from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.errors import FtcoptError
from ftcopt.simulation import Context

# The standard deviation, as a share of its scale, by which noise may move an input.
QUIET = 0.05


def state_scatter(context: Context) -> Array:
    """The covariance that the noise under [diagnosis] gives the scaled states which a law sees.

    A state without a sensor is taken as a Kalman filter would estimate it. A scenario's own noise
    does not count, since one law must serve every scenario and every set.
    """
    context = context._offline()
    plant, noise = context.plant, context.noise
    scatter = np.zeros((len(plant.states),) * 2)
    if not noise.any():
        return scatter
    hidden = np.array([name not in (*plant.direct, *plant.ode.auxiliary) for name in plant.states])
    if hidden.any():
        scatter = _estimated(context) * np.outer(hidden, hidden)
    for state, (output, gain, _) in plant.direct.items():
        i = plant.states.index(state)
        scatter[i, i] = (noise[plant.outputs.index(output)] / gain / plant.scales.x[i]) ** 2
    return scatter


def _estimated(context: Context) -> Array:
    filters = (item for item in context.observers.values() if isinstance(item, FilterSettings))
    model_error = next(filters, FilterSettings()).model_error
    try:
        tuning = design_filter(context, FilterSettings(model_error=model_error))
        return tuning.error(tuning.response()).covariance(context.noise / tuning.noise)
    except FtcoptError:
        # No filter sees these states, so none passes noise on to them.
        return np.zeros((len(context.plant.states),) * 2)


def spread(slopes: Array, scatter: Array) -> Array:
    """The standard deviation of each entry of ``slopes`` z, where z has this covariance."""
    return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", slopes, scatter, slopes), 0))
