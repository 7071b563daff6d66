"""The Voronoi tree, which plans the first steps in closed loop."""
