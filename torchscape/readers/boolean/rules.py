"""The table of rules, which every format of logical model is read into."""

from dataclasses import dataclass, field

from torchscape.common.text import shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import Expr, variable


@dataclass
class RuleTable:
    """A rule is a graph over `nodes`, and holds where its value is not zero."""

    nodes: dict[str, Expr] = field(default_factory=dict)  # every name that was met, numbered in that order
    lines: dict[str, int] = field(default_factory=dict)  # where the file defines a node
    rules: dict[str, Expr] = field(default_factory=dict)
    initial: dict[str, float] = field(default_factory=dict)  # the chance that a node starts on
    notices: list[str] = field(default_factory=list)
    budget: limits.Budget = field(default_factory=limits.Budget)

    def node(self, name: str) -> Expr:
        if name not in self.nodes:
            limits.check_variables(len(self.nodes) + 1)
            self.nodes[name] = variable(len(self.nodes))
        return self.nodes[name]

    def define(self, name: str, line: int) -> None:
        if name in self.lines:
            raise InputError(
                f"line {line}: {shown(name)} is defined twice, here and on line {self.lines[name]}. Keep one."
            )
        self.node(name)
        self.lines[name] = line
