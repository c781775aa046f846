"""Which rule a weight goes to, and which matrices it is."""
