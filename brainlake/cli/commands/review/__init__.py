"""The commands that check, show and export what a store holds."""
