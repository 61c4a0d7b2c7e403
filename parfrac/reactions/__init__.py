"""What happens at each node by itself: reactions, sorption and immobile zones."""
