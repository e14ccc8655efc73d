"""The steps of `pipeline.glm`: check the request, fit, shuffle, describe."""
