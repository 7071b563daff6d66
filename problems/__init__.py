"""The ADVT paper's benchmark, classics and control problems. `advt_jax.make_problem` finds them by name."""
