import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffmesh as dm
from diffmesh.pictures.skin import skin_of

BOX = dm.Mesh.box((0, 0, 0), (1, 2, 3), spacing=0.5)
shares = st.sampled_from([0.25, 0.5]) | st.floats(0.05, 0.95)  # the first pass through nodes


def areas(skin):
    a, b, c = skin.points[skin.triangles].swapaxes(0, 1)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


@given(shares, shares, shares)
def test_cutting_a_corner_off_a_box_keeps_its_surface_area(x, y, z):
    assert areas(skin_of(BOX, (x, 2 * y, 3 * z))).sum() == pytest.approx(22)


@given(shares, shares, shares)
def test_each_slice_is_the_rectangle_between_the_cut_and_the_near_corner(x, y, z):
    cut = np.array([x, 2 * y, 3 * z])
    skin, sides = skin_of(BOX, cut), np.abs(cut - (1, 0, 3))
    for axis in range(3):
        on_plane = np.isclose(skin.points[skin.triangles, axis], cut[axis], atol=1e-12).all(axis=1)
        assert areas(skin)[on_plane].sum() == pytest.approx(sides.prod() / sides[axis], rel=1e-3)


def test_values_on_the_slices_are_the_finite_element_field():
    u = np.random.default_rng(0).normal(size=BOX.n_nodes)
    skin = skin_of(BOX, (0.3, 1.1, 1.7))
    middles = skin.points[skin.triangles].mean(axis=1)
    drawn = (skin.weights @ u)[skin.triangles].mean(axis=1)
    np.testing.assert_allclose(drawn, BOX.sample(u, middles), atol=1e-9)


def test_a_cut_beyond_the_near_corner_leaves_the_solid_whole():
    skin = skin_of(BOX, (5, -5, 5))
    assert len(skin.triangles) == len(BOX.outline)


def test_only_a_solid_can_be_cut(plate):
    with pytest.raises(ValueError, match="only a solid"):
        skin_of(plate, (0, 0, 0))
