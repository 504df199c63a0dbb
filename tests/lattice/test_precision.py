"""The operator in single precision, against itself in double."""

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.lattice import convolution, operator


@pytest.mark.mpi
def test_both_precisions_deal_out_the_modes_alike_in_several_rounds(monkeypatch, comm):
    monkeypatch.setattr(convolution, "_ROUND_BYTES", 2**14)
    monkeypatch.setattr(operator, "_MIN_SINGLE", 1)
    with gofd.Solver(gofd.shapes.ball(0.2), 0.75) as solver:
        system = solver._open()[0]
        values = np.random.default_rng(comm.rank).normal(size=system.samples.count)
        exact = system.operator.apply(values).copy()
        system.operator.allow_error(1)
        error = comm.allreduce(np.sum((system.operator.apply(values) - exact) ** 2))
    assert 0 < error < 1e-10 * comm.allreduce(exact @ exact)
