"""What running commands keep in a store, and what the store asks of those who run its tasks."""
