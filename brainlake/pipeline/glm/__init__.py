"""The general linear model. `job.glm` takes the steps that the other modules hold, in turn."""
