"""Reading users' data as blocks of numeric rows."""
