"""What is known of a set before any visibility is read: fields, feeds, channels and slots."""
