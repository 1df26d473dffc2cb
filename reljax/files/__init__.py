"""Reading what users save."""
