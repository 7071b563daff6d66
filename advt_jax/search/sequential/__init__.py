"""The paper's search, one simulation after another, and the rules from which each of its solvers is composed."""
