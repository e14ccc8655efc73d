"""The jobs that bring files into a store: by pattern, by folder, or simulated for the demo."""
