"""Sets that add a private cost, a node or a map to any other set."""
