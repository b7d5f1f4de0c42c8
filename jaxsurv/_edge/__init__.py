"""The edge of the library: input checks, results, files, plots and the command line."""
