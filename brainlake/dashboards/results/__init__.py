"""What is shown of a result, in the app and in reports alike."""
