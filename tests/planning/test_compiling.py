import warnings

import numba

from iesenv.physics.friction import PIPE
from optim.planning.search.radial import VARIANT


def test_numba_has_no_cause_to_warn_when_a_variant_meets_the_pipe_law():
    """A first run compiles that law for both records. Numba then asks this, which a cached run never does."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert numba.from_dtype(VARIANT).can_convert_to(None, numba.from_dtype(PIPE)) is None
