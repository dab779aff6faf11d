"""What a path holds, and the one reader that both engines use for it."""
