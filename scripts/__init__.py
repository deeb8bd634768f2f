"""The `diffmesh` command: one file per subcommand."""
