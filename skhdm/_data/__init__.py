"""Reading and checking what the user passed."""
