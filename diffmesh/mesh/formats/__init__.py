"""Reading mesh files: a reader gives a `RawMesh`, which `cleaning` reduces to simplices."""
