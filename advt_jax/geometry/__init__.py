"""Cells of an action space: membership, boundaries, uniform samples and diameters."""
