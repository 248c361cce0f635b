"""What users declare. These classes validate, and hand on."""
