"""Writing and unpacking files safely, whatever they hold."""
