"""What in a window is not signal."""
