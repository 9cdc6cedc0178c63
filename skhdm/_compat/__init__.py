"""What is stored in pickles, and what those of past releases need."""
