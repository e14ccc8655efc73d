"""Turns the patterns and tables that a user gives into descriptions of scans."""
