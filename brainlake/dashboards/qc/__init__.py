"""What is shown of a study's QC, in the app and in reports alike."""
