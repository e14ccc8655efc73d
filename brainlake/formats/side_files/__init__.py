"""Confounds, gradients, JSON sidecars, label names, QC pictures and transforms.

Readers of the files that lie beside a scan or an atlas.
"""
