"""What each point is: stem, other tree, undergrowth, lying deadwood or built."""
