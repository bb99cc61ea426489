"""Looking for the ordinary mistakes, and naming the likeliest cause of each with its mend."""
