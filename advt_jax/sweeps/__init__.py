"""Sweeps over problems, solvers and parameters: their files, their results, tuning and reports."""
