"""A pipeline's output folder: its listing, what producers say of it, and the sum of that."""
