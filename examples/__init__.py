"""Example scenario files and their meshes."""
