import pytest


def slow_except(cases, *quick):
    """Cases for `parametrize`, of which only the `quick` ones are in the usual run."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
