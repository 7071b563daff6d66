"""The benchmark problems of the ADVT paper. `advt_jax.make_problem` finds them by name."""
