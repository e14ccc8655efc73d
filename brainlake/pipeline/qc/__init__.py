"""Quality control: metrics, the rules that flag scans, and ratings."""
