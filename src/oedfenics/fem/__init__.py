"""Building and reading meshes, locating points and writing fields."""
