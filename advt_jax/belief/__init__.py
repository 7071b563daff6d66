"""The particle filter, and its recovery from depletion."""
