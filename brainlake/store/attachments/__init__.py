"""What a pipeline leaves beside its scans: confounds, QC metrics, pictures and stage codes."""
