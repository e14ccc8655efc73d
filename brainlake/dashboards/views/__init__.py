"""Pictures of a space in which every pixel knows its location."""
