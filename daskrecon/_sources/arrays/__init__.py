"""Arrays of any kind, named or not, flat or on a grid, as a source of rows."""
