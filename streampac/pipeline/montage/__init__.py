"""Which channels are analysed, and what is subtracted from each."""
