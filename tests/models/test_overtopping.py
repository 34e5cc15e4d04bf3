import numpy as np
import pytest

from jfm.models.forest.stand import SizeGrid, overtopping


@pytest.mark.parametrize("rows", [32, 33, 82])  # a matrix product takes over above 32
def test_overtopping_is_all_larger_trees_and_half_of_the_row(rows):
    diameters = np.linspace(3, 120, rows)
    trees = np.random.default_rng(rows).uniform(0, 5, (rows, 3, 4)).astype(np.float32)
    area = trees.sum(1) * np.pi * (diameters[:, None] / 200) ** 2
    expected = [area[row + 1 :].sum(0) + area[row] / 2 for row in range(rows)]
    found = overtopping(
        SizeGrid(tuple(diameters.tolist()), tuple(range(rows)), 0, (0, 1, 2), (1e3,) * 3, (0, 1, 2)), trees
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
