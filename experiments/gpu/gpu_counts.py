"""Counts what a default round asks of an H100, from XLA's own GPU compiler. It needs no device, and runs nothing.

python3.12 -m venv .cuda && .cuda/bin/pip install ".[cuda]" "jax==0.11.2"
.cuda/bin/python experiments/gpu/gpu_counts.py [--episodes 1024] [--solvers advt-wide mppi] [--problems ...]
"""

import argparse
import os
from typing import Any
from unittest.mock import patch

import checkout

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # There may be no driver.

import jax
from jax.experimental import topologies

import advt_jax as aj
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.xla.compiling import Compiled
from advt_jax.xla.launches import count_launches

H100 = """
platform_name: "CUDA"
device_description_str: "H100"
runtime_version { major: 13 }
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_warp: 32
  threads_per_core_limit: 2048
  threads_per_block_limit: 1024
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


def cpu_seconds() -> float:
    """Those of this process, and of the assemblers that it has run."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def figures(program: Compiled) -> list[str]:
    started = cpu_seconds()
    executable = program.executable()
    seconds, launches = cpu_seconds() - started, count_launches(executable.as_text())
    return [
        f"{launches.kernels:,}",
        f"{launches.round_trips}",
        f"{launches.written_bytes / 1e9:.0f}",
        f"{sum(program.memory_bytes()) / 2**30:.2f}",
        f"{seconds:.0f}",
    ]


def print_row(*cells: Any) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--episodes", type=int, default=1024)
    parser.add_argument("--solvers", nargs="+", default=["advt-wide", "mppi"])
    parser.add_argument("--problems", nargs="+", default=list(checkout.PROBLEMS))
    options = parser.parse_args()
    device = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=H100).devices[0]
    print_row("problem", "solver", "launches", "waits for the host", "GB written", "GiB held", "CPU s to compile")
    print_row("---", "---", *["--:"] * 5)
    with patch.object(jax, "default_backend", lambda: "gpu"):  # So that the library traces what it would there.
        for name in options.problems:
            problem = aj.make_problem(checkout.PROBLEMS.get(name, name))
            for solver in options.solvers:
                programs = Programs(Setup.checked(problem, aj.make_solver(solver, problem)), options.episodes, device)
                print_row(name, f"`{solver}`", *figures(programs.advance))


if __name__ == "__main__":
    main()
