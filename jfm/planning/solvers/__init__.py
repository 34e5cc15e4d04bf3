"""The searches: for one plan that all stands share, for a marking rule, and for a plan for each stand."""
