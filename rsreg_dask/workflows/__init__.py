"""Jobs over many scenes."""
