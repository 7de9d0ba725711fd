"""The exact step of a jump process that has timers."""
