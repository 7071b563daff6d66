"""How a planner's return depends on its problem, and the best problem to build."""
