"""The parser, the expression graph, and its derivatives."""
