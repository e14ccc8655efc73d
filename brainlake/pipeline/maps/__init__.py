"""Describes a statistical map by its clusters and by the atlas regions that they cover."""
