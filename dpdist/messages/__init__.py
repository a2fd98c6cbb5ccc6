"""The messages between a coordinator and its sites: a class for each kind, and its JSON form."""
