"""All that passes between a coordinator and its sites: a type for each kind, and its JSON."""
