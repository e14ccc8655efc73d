"""Reads text files and spreadsheets as cells, numbers and tables, however they were saved."""
