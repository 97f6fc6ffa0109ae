from torchscape.action.first_paths import settling_time as attraction_time

__all__ = ["attraction_time"]
