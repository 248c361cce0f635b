"""One call of `solve`: options, the choice of a method, the run, and what users get back."""
