"""The stages of a solve. ``run`` calls them in order."""
