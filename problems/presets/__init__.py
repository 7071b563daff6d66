"""Tuned solver settings: one TOML file for each problem, with one table for each solver."""
