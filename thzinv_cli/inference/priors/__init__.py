"""What is believed of the field before a shot is seen."""
