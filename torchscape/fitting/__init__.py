"""Parameters and the noise, fitted to counts of cells."""
