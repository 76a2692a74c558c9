import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
# Nearly all the time goes into compiling. The benchmark checks the answers of optimised code.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of them in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()
