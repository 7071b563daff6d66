"""The contract that every planner keeps, the named solvers, and one folder for each search."""
