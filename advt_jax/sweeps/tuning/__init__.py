"""Searches for better parameters of a solver."""
