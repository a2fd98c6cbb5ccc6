"""A solver's options as plain data, and that data as a TOML file."""
