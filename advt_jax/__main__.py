from advt_jax.cli import main

main()
