"""What the checks of all kinds of component have in common."""
