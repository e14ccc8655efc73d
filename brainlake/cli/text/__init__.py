"""What commands print about the work that they have done."""
