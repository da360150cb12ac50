import numpy as np
import pytest
import torch

from reserve_learning.report.sets import Plane
from reserve_learning.sets.budget import Budget
from reserve_learning.sets.ellipsoid import Ellipsoid
from reserve_learning.sets.fixed import Cylinder
from reserve_learning.sets.polytope import Polytope


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


AXES = tensor([[1, 0, 0], [0, 1, -1]])
PLANE = Plane(AXES, tensor([3, 5]))
NET = tensor([[1, 1, -1], [-1, -1, 1]])


def test_an_ellipsoids_shadow_is_its_projection():
    factor, centre = tensor([[3, 0, 0], [2, 4, 0], [-1, 1, 2]]), tensor([5, -1, 2])
    corners = PLANE.outline(Ellipsoid(factor, centre), 2.0, NET) - (AXES @ centre).numpy()
    inverse = np.linalg.inv((AXES @ factor @ factor.T @ AXES.T).numpy())
    radii = np.sqrt(np.einsum("ki,ij,kj->k", corners, inverse, corners))
    assert radii == pytest.approx(2.0, rel=2e-3)


def test_a_budget_of_one_casts_a_diamond():
    corners = PLANE.outline(Budget(tensor([2, 3, 1]), 1.0), 1.0, NET)
    assert np.abs(corners) @ [1 / 2, 1 / 3] == pytest.approx(1.0, rel=0.02)


def test_a_polytope_has_no_shadow():
    assert PLANE.outline(Polytope(NET, tensor([0, 0]), tensor([1, 1])), 1.0, NET) is None


def test_a_cylinder_has_a_shadow_only_where_it_is_bounded():
    slab = Cylinder(NET[:1] / 3**0.5, Ellipsoid(tensor([[2]])))
    assert PLANE.outline(slab, 1.0, NET) is None
    tube = Cylinder(AXES / AXES.norm(dim=1, keepdim=True), Ellipsoid(tensor([[2, 0], [0, 1]])))
    assert PLANE.outline(tube, 1.0, AXES).max(0) == pytest.approx([2, 2**0.5])


def test_only_margins_that_lie_in_the_plane_are_drawn():
    found, normals = PLANE.normals(torch.cat([tensor([[0, 1, 0], [0, 0, 0]]), NET]))
    assert found.tolist() == [2, 3]
    assert normals == pytest.approx(np.array([[1, 1], [-1, -1]]))
