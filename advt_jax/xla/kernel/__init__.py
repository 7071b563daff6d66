"""The CPU kernel: all that compiles a sequential search into one machine-code function.

It leans on XLA's inner workings, and is the part most likely to break with a new JAX. Import it only through this file.
"""

from advt_jax.xla.kernel.loops import while_any, write_if
from advt_jax.xla.kernel.marked_call import SlowPathWarning, cold_kernel, kernel, marking
from advt_jax.xla.kernel.table import FIRST, NONE, Table

__all__ = ["FIRST", "NONE", "SlowPathWarning", "Table", "cold_kernel", "kernel", "marking", "while_any", "write_if"]
