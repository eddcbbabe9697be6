"""What a loop's traces show that no tuning can cure."""
