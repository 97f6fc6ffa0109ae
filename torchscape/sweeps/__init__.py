"""Landscapes over changing parameters."""
