import atexit
import gc
import os
import re
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

from advt_jax.xla import compiling
from advt_jax.xla.compiling import CPU_OPTIONS
from tests.commands import write_project

# All tests and their child processes share one cache of compiled programs, and leave the user's own alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="advt-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
gc.set_threshold(50_000)  # As the command does.
os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

LONG_FILES = {"test_contract", "test_durability", "test_docs", "test_learning", "test_wide", "test_solvers_compile"}


def asks_for_a_gpu(config):
    return bool(re.search(r"(?<!not )\bgpu\b", config.option.markexpr))


def pytest_configure(config):
    """Only `-m gpu` may use a GPU. Every other run keeps to the CPU, and so is the same on any host."""
    if asks_for_a_gpu(config):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Or each worker would claim most of the card.
        return
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    # Compiling takes most of the tests' time, so they run unoptimised code unless they are marked `heavy`. Those that
    # go through `tests.commands.as_a_user`, or take the fixture `users_flags`, compile as a user's run does.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0 "
        f"--xla_disable_hlo_passes={CPU_OPTIONS['xla_disable_hlo_passes']}"
    )
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


def pytest_ignore_collect(collection_path, config):
    """The tests for a GPU need none of the extras that other files import."""
    return (
        config.option.markexpr == "gpu" and collection_path.is_file() and collection_path.parent.name != "gpu"
    ) or None


def pytest_terminal_summary(terminalreporter, config):
    if asks_for_a_gpu(config):
        terminalreporter.write_line(f"The device under test: {jax.devices()[0].device_kind}")


def pytest_collection_modifyitems(items):
    """Long files go first, so that the workers finish together."""
    items.sort(key=lambda item: item.path.stem not in LONG_FILES)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory mappings, of which a process may have only so many."""
    yield
    compiling._compiled.cache_clear()
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _optimise_heavy_tests(request, monkeypatch):
    if request.node.get_closest_marker("heavy"):
        monkeypatch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 1)


@pytest.fixture(autouse=True)
def _compile_nothing_ahead(monkeypatch):
    """No core is idle here, and an agent's rebuild would be compiled for many tests that never need it."""
    monkeypatch.setattr("advt_jax.planning.agent_programs.usable_cores", lambda: 1)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles or loads from its cache."""
    seen = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    return write_project(tmp_path_factory.mktemp("project"))


@pytest.fixture
def users_flags(monkeypatch):
    """Restores XLA's defaults. The older emitter makes a loop of a scatter, and level 1 chokes on long rollouts."""
    monkeypatch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 3)
    if "fusion_emitters" in os.environ["XLA_FLAGS"]:
        monkeypatch.setitem(CPU_OPTIONS, "xla_cpu_use_fusion_emitters", True)
