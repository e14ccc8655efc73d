"""The methods of `brainlake derive`. Each turns a measure into another, lazy until saved."""
