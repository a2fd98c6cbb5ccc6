"""Code that is shared by the checks of all kinds of component."""
