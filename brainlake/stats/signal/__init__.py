"""Kernels on one scan: (frames, locations) in, arrays out."""
