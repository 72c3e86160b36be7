"""What is observed, and which units are exchangeable."""
