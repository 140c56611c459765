"""What a scan asks for: reading scan files and checking every value in them."""
