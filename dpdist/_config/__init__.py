"""Convert a solver's options to and from plain data and TOML files."""
