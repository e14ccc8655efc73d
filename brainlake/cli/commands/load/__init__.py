"""The commands that bring data into a store."""
