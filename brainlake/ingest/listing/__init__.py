"""What producers work with: the listing of a folder, and the terms in which they describe it."""
