"""Logical models: each format gives a table of rules, which becomes a HillCube."""
