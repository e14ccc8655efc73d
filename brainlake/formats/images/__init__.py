"""Readers and writers of files that say where their values lie in the brain."""
