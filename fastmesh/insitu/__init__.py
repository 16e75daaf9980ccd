"""What is measured on a chip: its gradients, and its flaws."""
