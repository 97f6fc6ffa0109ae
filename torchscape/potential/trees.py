from torchscape.action.trees import cycle_residual, groups, tree_weights

__all__ = ["cycle_residual", "groups", "tree_weights"]
