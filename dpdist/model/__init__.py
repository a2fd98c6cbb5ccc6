"""A problem as data. `description` is public, and the rest holds users' private params."""
