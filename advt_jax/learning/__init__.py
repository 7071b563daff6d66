"""Learns a guide from the model alone."""
