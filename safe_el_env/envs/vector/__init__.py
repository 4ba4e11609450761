"""Many arms behind one vector environment."""
