"""Searches that play thousands of simulations at once, in waves of array operations with fixed shapes."""
