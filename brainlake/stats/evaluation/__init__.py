"""How good a measure is: its reliability, validity and power to predict."""
