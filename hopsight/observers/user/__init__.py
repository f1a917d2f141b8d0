"""A method of the user's own: its base class, and how it is loaded and run."""
