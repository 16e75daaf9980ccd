"""From features to light."""

import numpy as np
import pytest
from support import assert_close

from fastmesh.classifier.encoding import low_frequencies, principal_components


def test_fourier_features_are_the_lowest_of_one_half_plane(rng):
    images = rng.random((3, 8, 8))
    spectrum = np.fft.fft2(images)[:, [0, 0, 1, 1, 1], [0, 1, 0, 1, -1]]
    expected = spectrum / np.linalg.norm(spectrum, axis=1, keepdims=True)
    assert_close(low_frequencies(images, 5)(images), expected)
    assert np.linalg.matrix_rank(low_frequencies(images, 40).matrix.view(float)) == 64
    assert not low_frequencies(images, 5)(0 * images).any()


@pytest.mark.parametrize("shape", [(50, 5), (4, 30)])
def test_principal_components_ignore_units_and_constants(shape, rng):
    x = rng.normal(size=shape)
    other = np.column_stack(
        [(x + 5) * 10.0 ** rng.integers(-200, 200, shape[1]), 0.1 + 0 * x[:, 0]]
    )
    fields = principal_components(x, 4)(x)
    assert_close(principal_components(other, 4)(other), fields, 1e-9)
    assert_close(np.linalg.norm(fields, axis=1), np.ones(len(x)))
