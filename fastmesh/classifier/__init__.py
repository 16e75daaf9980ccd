"""From features to light, and from light to class names."""
