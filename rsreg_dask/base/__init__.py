"""What every stage shares: its settings, its interface and the values it passes on."""
