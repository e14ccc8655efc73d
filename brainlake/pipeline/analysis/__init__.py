"""What every analysis needs: choosing scans, reading blocks, and recording what it makes."""
