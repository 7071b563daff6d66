"""Gradient-based prototyping on Optax: better actions and policies, and parameters fitted to logs."""
