"""The mathematics. NumPy and SciPy only: nothing here reads data or schedules work."""
