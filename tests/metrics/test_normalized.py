import numpy as np
import pytest

from torchpps.metrics.normalized import normalized_hypervolume


def test_a_line_and_a_circle_have_their_known_shares():
    t = np.linspace(0, 1, 5000)
    line, circle = np.column_stack([t, 1 - t]), np.column_stack([t, np.sqrt(1 - t**2)])
    assert normalized_hypervolume(line, np.ones(2)) == pytest.approx(1 - 0.5 / 1.21, abs=1e-3)
    share = normalized_hypervolume(circle * [2, 4], np.array([2, 4]))
    assert share == pytest.approx(1 - np.pi / 4 / 1.21, abs=1e-3)


@pytest.mark.parametrize(
    ("points", "nadir", "share"),
    [
        # The box starts at the origin, and not at the best point.
        ([[0.55, 1.1]], [1, 2], 0.25),
        # It starts at a negative value, even at that of a point outside the box.
        ([[0.55, 0.1], [5, -1]], [1, 1], 0.25),
        ([[0.5, 1.2]], [1, 1], 0),
        ([[0.5, -1]], [1, -2], 0),
        ([], [1, 1], 0),
    ],
)
def test_the_box_is_platemos(points, nadir, share):
    found = normalized_hypervolume(np.reshape(points, (-1, 2)).astype(float), np.array(nadir))
    assert found == pytest.approx(share)
