"""What a model is: expressions, the file format and its validation."""
