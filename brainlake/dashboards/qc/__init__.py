"""What is shown of a study's quality, in the app and in reports alike."""
