"""Sensitivity, noise, budgets, and the gate: the one place that adds noise and spends budget."""
