"""Analysis of stage matrices."""
