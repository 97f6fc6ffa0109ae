"""Models, the expression graph, and one reader for each input format."""
