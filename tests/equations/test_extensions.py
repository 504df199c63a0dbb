"""A basis and terms that are added by the recipes of docs/architecture.md."""

from dataclasses import dataclass

import pytest

import gofd_mpi as gofd
from gofd_mpi.api.inputs import Statement
from gofd_mpi.data.density import Density
from gofd_mpi.discretisation import bases
from gofd_mpi.discretisation.weighted import WeightedBasis
from gofd_mpi.equations.terms import LinearTerm, NonlinearTerm, SourceTerm
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.planning import options

pytestmark = pytest.mark.mpi


class FixedWeightBasis(WeightedBasis):
    @property
    def weight(self):
        return Weight(0.4)


@pytest.fixture
def fixed(monkeypatch):
    monkeypatch.setitem(bases.BASES, "fixed", FixedWeightBasis)
    monkeypatch.setattr(options, "BASES", (*options.BASES, "fixed"))
    return {"basis": "fixed"}


@pytest.mark.parametrize("s", [0.3, 0.5, 0.75])
def test_a_basis_with_another_weight_converges_to_the_closed_form(fixed, s):
    coarse, fine = (gofd.solve(gofd.shapes.disk(h), s, **fixed) for h in (0.1, 0.025))
    assert fine._function.weight == Weight(0.4)
    assert fine.report.l2_error < coarse.report.l2_error / 3
    assert fine.report.l2_error < 5e-3 * fine.l2_error(0)
    assert fine.energy() == pytest.approx(fine.integral(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
@pytest.mark.parametrize(
    "data",
    [
        {"f": "r < 0.9", "c": "5*(x > 0.3)"},
        {"f": 0, "sources": [(0.8, 0.1)]},
        {"f": 0, "obstacle": "0.8 - r"},
        {"exterior": "exp(-r^2)", "nonlinear": "u^3"},
    ],
    ids=str,
)
def test_all_data_use_that_weight(fixed, data):
    mesh = gofd.shapes.disk(0.04)
    u, usual = (gofd.solve(mesh, 0.6, **data, **basis) for basis in (fixed, {}))
    assert u.integral() == pytest.approx(usual.integral(), rel=1e-2)


def test_a_solution_keeps_its_own_weight(fixed, shared_path):
    u = gofd.solve(gofd.shapes.interval(0.02), 0.5, **fixed)  # This is √(1 − x²).
    u.write(shared_path / "u.npz")
    for same in (u, gofd.Solution.load(shared_path / "u.npz"), 2 * u - u):
        assert same.s == 0.5
        assert same([0.6, 0.9]) == pytest.approx([0.8, 0.19**0.5], rel=5e-3)
        assert same.gradient([0.6])[0] == pytest.approx(-0.75, rel=1e-2)
    assert gofd.solve(gofd.shapes.interval(), 0.5, tol=2e-3, **fixed).report.l2_error < 2e-3


@dataclass(frozen=True)
class Confinement(LinearTerm):
    strength: float

    def options(self):
        return {"confinement": self.strength}

    def coefficient(self, discretisation):
        return Density(self.at_points(discretisation.comm, discretisation.samples.positions()))

    def at_points(self, comm, points):
        return self.strength * points[:, 0] ** 2


class Cubic(NonlinearTerm):
    def options(self):
        return {"cubic": True}

    def value(self, points, u, t):
        return u**3


class Wind(SourceTerm):
    def options(self):
        return {"wind": True}

    def densities(self, discretisation):
        density = Density(discretisation.samples.positions()[:, 0])
        return lambda t: density


def with_terms(monkeypatch, *terms):
    def linear_terms(statement, c):
        return (*usual(statement, c), *terms)

    monkeypatch.undo()
    usual = Statement.linear_terms
    monkeypatch.setattr(Statement, "linear_terms", linear_terms)


def test_new_terms_reach_every_driver_and_report(monkeypatch):
    def results(**data):
        mesh = gofd.shapes.interval()
        return [
            gofd.solve(mesh, 0.5, **data),
            gofd.solve(mesh, 0.5, tol=1e-3, **data),
            gofd.heat(mesh, 0.5, 0, 0.5, **data),
        ]

    expected = results(f="1 + x", c="3*x^2", nonlinear="u^3")
    with_terms(monkeypatch, Confinement(3), Cubic(), Wind())
    for u, same in zip(results(f=1), expected, strict=True):
        assert u([-0.5, 0.5]) == pytest.approx(same([-0.5, 0.5]), rel=1e-6)
        assert u.report.options.items() >= {"confinement": 3, "cubic": True, "wind": True}.items()


def test_eigen_takes_a_new_linear_term_and_refuses_others_by_name(monkeypatch):
    pytest.importorskip("slepc4py")
    mesh = gofd.shapes.interval()
    expected = gofd.eigen(mesh, 0.5, c="3*x^2").values
    with_terms(monkeypatch, Confinement(3))
    assert gofd.eigen(mesh, 0.5).values == pytest.approx(expected, rel=1e-9)
    with_terms(monkeypatch, Cubic())
    with pytest.raises(gofd.InputError, match="eigen takes no cubic"):
        gofd.eigen(mesh, 0.5)


def test_a_checkpoint_knows_a_new_term(monkeypatch, shared_path):
    def run(t_end, **resume):
        path = shared_path / "state.npz"
        return gofd.heat(gofd.shapes.interval(), 0.5, 1, t_end, checkpoint=path, **resume)

    with_terms(monkeypatch, Confinement(3))
    run(0.1)
    assert run(0.2, resume=True).report.time == 0.2
    for terms, found in ([Confinement(4)], "4"), ([], "None"):
        with_terms(monkeypatch, *terms)
        with pytest.raises(gofd.InputError, match=f"confinement = 3, and this run has {found}"):
            run(0.3, resume=True)
