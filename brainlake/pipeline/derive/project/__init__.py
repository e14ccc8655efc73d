"""Carries a measure from voxels to a surface, or from one mesh to another."""
