"""From a sales history to an instance."""
