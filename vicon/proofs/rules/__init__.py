"""The proof rules. Each bounds v'Jv from below for the terms of F that it recognises."""
