"""SBML files, read through libsbml."""
