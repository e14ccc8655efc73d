"""What a location is: voxels, vertices, grayordinates, regions and edges."""
