"""Readers of mesh files. Each runs on one rank and returns a `RawMesh`."""
