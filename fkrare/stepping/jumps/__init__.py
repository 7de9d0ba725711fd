"""The exact steps of a `JumpProcess`: its jumps, its stops in time, and its resets."""
