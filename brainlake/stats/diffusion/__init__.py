"""Diffusion models on arrays, mostly through DIPY. Importing them needs the extra `dwi`."""
