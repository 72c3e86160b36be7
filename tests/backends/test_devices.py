"""Every backend gives NumPy's answers, without moving the data from its device."""

import pytest

from bootknife_backends import backend_of
from cases import CASES, DATA, N
from support import BACKENDS, close, path, quiet


# NumPy is the reference, and JAX has a table of its own.
@pytest.mark.parametrize("xp", [b for b in BACKENDS if b not in ("numpy", "jax")], indirect=True)
@pytest.mark.parametrize("name", [name for name in CASES if name != "draws"])
def test_no_path_moves_data_to_the_host(xp, name, monkeypatch):
    x = xp.array(DATA[0])
    with quiet():
        with path(tuned=False):
            expected = CASES[name](DATA[0], 1)
        fetch, moved = type(backend_of(x)).to_host, []
        with monkeypatch.context() as patch:
            patch.setattr(
                type(backend_of(x)), "to_host", lambda be, v: moved.append(v) or fetch(be, v)
            )
            found = CASES[name](x, 1)
    assert xp.name == "numba" or not [v for v in moved if N in v.shape]
    for value, wanted in zip(found, expected, strict=True):
        assert backend_of(value) == backend_of(x)
        close(value, wanted, 1e-4, 1e-6)
