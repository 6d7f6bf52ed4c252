"""What users pass, checked and put in one form."""
