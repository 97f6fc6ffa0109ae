"""Sliders for a notebook, and a map that is quick enough to follow them."""
