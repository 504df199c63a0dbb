"""V, the diagonal that makes the lattice operator right on δ^s near the boundary.

The true (−Δ)^s δ^s is smooth up to the boundary. The lattice gets it right in the core of the
domain and wrong in a layer. V replaces the layer's values with those extended from the core.
"""

import numpy as np

from gofd_mpi.solver.lattice import LatticeOperator
from gofd_mpi.transfer.samples import Samples


_LAYER_WIDTH = 3.0  # In grid spacings, like the next.
_SMOOTHING_WIDTH = 2.0
_LEAST_CORE_NEARBY = 1e-6


def boundary_correction(samples: Samples, lattice: LatticeOperator) -> np.ndarray:
    """Return V at this rank's grid points. Collective."""
    fields = samples.slab.local.fields
    layer_depth = _LAYER_WIDTH * samples.grid.spacing * fields["slope"]
    core = samples.hats @ (fields["delta"] - layer_depth) > 0
    on_weight = lattice.apply(samples.weight)

    convolution = lattice.convolution
    xi, eta, zeta = (np.exp(-((_SMOOTHING_WIDTH * x) ** 2) / 2) for x in convolution.frequencies())
    gaussian = convolution.multiplier(xi * eta * zeta)
    core_nearby, core_values = core * 1.0, core * on_weight
    for values in (core_nearby, core_values):
        convolution.apply(gaussian, values, out=values)

    layer = ~core & (core_nearby > _LEAST_CORE_NEARBY)
    extended = np.maximum(core_values[layer] / core_nearby[layer], 0)
    correction = np.zeros(samples.count)
    correction[layer] = (extended - on_weight[layer]) / samples.weight[layer]
    return correction
