"""Pictures of results, episodes and Voronoi cells. Nothing here needs a display or touches pyplot."""
