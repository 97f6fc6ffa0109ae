"""One module for each command. Each has `main(args, progress)`, which returns its output and its exit status."""
