import math

import numba
import numpy as np

from safe_el_env.base.vectors import length


def test_a_length_is_rounded_as_pythons_own_and_never_overflows():
    compiled, rng = numba.njit(lambda a: length(a)), np.random.default_rng(0)
    for scale in (0.0, 1e-200, 1e-3, 1.0, 1e200):
        for size in (1, 2, 3, 6, 9):
            for a in scale * rng.normal(size=(200, size)):
                assert compiled(a) == math.hypot(*a)
