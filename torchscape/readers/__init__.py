"""One reader for each format of model file, and the table of formats."""
