"""The global search for routes, which gives the exact solver its starts."""
