"""V, the diagonal that makes the lattice operator right on δ^s near the boundary.

The true (−Δ)^s δ^s is smooth up to the boundary. The lattice gets it right in the core of the
domain and wrong in a layer. V replaces the layer's values with those extended from the core.
"""

import numpy as np

from gofd_mpi.solver.lattice import LatticeOperator
from gofd_mpi.transfer.samples import Samples

#: The widths of the layer and of the extension, in grid spacings. The wide ones are the more
#: accurate, unless they reach the ridge of a thin part, where A δ^s is singular on a coarse mesh.
_WIDE, _NARROW = (3.0, 2.0), (1.0, 0.7)
_LEAST_CORE_NEARBY = 1e-6


def boundary_correction(samples: Samples, lattice: LatticeOperator, roomy: bool) -> np.ndarray:
    """Return V at this rank's grid points. Collective."""
    layer_width, smoothing_width = _WIDE if roomy else _NARROW
    core = samples.depth > layer_width
    on_weight = lattice.apply(samples.weight)

    convolution = lattice.convolution
    # The lattice's own heat kernel: unlike a truncated Gaussian spectrum, it is positive.
    xi, eta, zeta = (
        np.exp(smoothing_width**2 * (np.cos(x) - 1)) for x in convolution.frequencies()
    )
    gaussian = convolution.multiplier(xi * eta * zeta)
    core_nearby, core_values = core * 1.0, core * on_weight
    for values in (core_nearby, core_values):
        convolution.apply(gaussian, values, out=values)

    layer = ~core & (core_nearby > _LEAST_CORE_NEARBY)
    extended = np.maximum(core_values[layer] / core_nearby[layer], 0)
    correction = np.zeros(samples.count)
    correction[layer] = (extended - on_weight[layer]) / samples.weight[layer]
    return correction
