"""What a posterior implies."""
