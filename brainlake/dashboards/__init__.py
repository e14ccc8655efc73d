"""The Panel app and its figures."""
