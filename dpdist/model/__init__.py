"""The data of a problem. `description` has its public part, and `users` its private params."""
