"""Runs the missing episodes of a sweep, here or on a cluster."""
