"""Figures that need no browser, drawn with Matplotlib."""
