"""Text files and spreadsheets, however they were saved: as text, cells, numbers and tables."""
