"""What every layer uses: arguments, devices, memory, the time limit, files and text."""
