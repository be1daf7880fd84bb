"""Rules for plants with set-ups, lead times, lost sales or shifts."""
