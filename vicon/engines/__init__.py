"""The methods. They know operators and sets, and nothing of what users declared."""
