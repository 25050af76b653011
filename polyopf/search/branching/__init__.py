"""Branch and bound: one loop over the tree's boxes, and the plug-ins that work on each."""
