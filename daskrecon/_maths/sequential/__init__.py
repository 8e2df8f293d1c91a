"""Sequential design: what a further run is worth, and the search for the best one."""
