"""Readers of the files that lie beside a scan or an atlas."""
