"""Result folders, sweeps and clusters."""
